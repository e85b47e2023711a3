import { findBinary, type Server, startServer } from './server';

// What Debian puts on the path is a wrapper, which switches to the account and folders of the machine's broker.
const script = findBinary('/usr/lib/rabbitmq/bin/rabbitmq-server') ?? findBinary('rabbitmq-server');

/** What to do about it, if RabbitMQ is not there. */
export const rabbitmqIsMissing: string | undefined = script
  ? undefined
  : 'Install it (apt-get install rabbitmq-server).';

export interface Broker extends Server {
  /** Crashes the broker and starts it again. Declarations are flushed first, and messages are not. */
  restart(): Promise<unknown>;
  /** Raises or clears the memory alarm, under which the broker stops reading from whoever publishes. */
  setAlarm(isRaised: boolean): Promise<unknown>;
}

/** A throwaway RabbitMQ. `settings` are lines of rabbitmq.conf. Connect with `{ noDelay: true }`. */
export async function startRabbitmq(...settings: string[]): Promise<Broker> {
  if (!script) throw new Error(`There is no RabbitMQ. ${rabbitmqIsMissing}`);
  const { url, order, restart, stop } = await startServer('rabbitmq', [script, ...settings]);
  return {
    url,
    // Queues and bindings reach the disk some time after the broker has confirmed them.
    restart: () => order('flush').then(restart),
    setAlarm: (isRaised) => order(isRaised ? 'raise-alarm' : 'clear-alarm'),
    stop,
  };
}
