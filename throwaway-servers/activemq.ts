import { existsSync } from 'node:fs';
import path from 'node:path';
import { findBinary, type Server, startServer } from './server';

const LIBRARIES = '/usr/share/activemq/lib';

/** The broker's jars, which hold its Java client too. */
export const activemqClassPath = path.join(LIBRARIES, '*');

/** What to do about it, if ActiveMQ or a Java compiler is not there. */
export const activemqIsMissing: string | undefined =
  existsSync(LIBRARIES) && findBinary('javac')
    ? undefined
    : 'Install it (apt-get install activemq default-jdk-headless).';

export interface ActiveMqFeatures {
  /** Asks for a login. The user `guest` has the same password, and may write only to queues named `open.…`. */
  readonly login?: boolean;
  /** Speaks TLS alone, with a certificate for 127.0.0.1 that it signed itself. */
  readonly tls?: boolean;
  /** Has the JVM optimise as in production, and not for a quick start. */
  readonly optimised?: boolean;
}

export interface ActiveMqBroker extends Server {
  /** With `login`. */
  readonly username?: string;
  readonly password?: string;
  /** With `tls`: the certificate to trust, as PEM. */
  readonly ca?: string;
  /** Kills the broker with SIGKILL, and starts it again with the same data and port. */
  restart(): Promise<unknown>;
  /** The same, but it makes its index anew from the journal, which corrects its counts of messages. */
  rebuildIndex(): Promise<unknown>;
}

/** A throwaway ActiveMQ Classic, whose `url` is `tcp://127.0.0.1:port` or `ssl://127.0.0.1:port`. */
export async function startActivemq(features: ActiveMqFeatures = {}): Promise<ActiveMqBroker> {
  if (activemqIsMissing) throw new Error(`There is no ActiveMQ. ${activemqIsMissing}`);
  const wanted = Object.entries(features).flatMap(([name, isWanted]) => (isWanted ? [name] : []));
  const { url, order, restart, stop } = await startServer('activemq', [activemqClassPath, ...wanted]);
  const { protocol, host, password, searchParams } = new URL(url);
  const ca = searchParams.get('ca');
  return {
    url: `${protocol}//${host}`,
    ...(password && { username: 'throwaway', password }),
    ...(ca && { ca }),
    restart,
    rebuildIndex: () => order('rebuild-index').then(restart),
    stop,
  };
}
