import net from 'node:net';
import tls from 'node:tls';
import { BrokerConnectionError } from './activemq-errors';
import type { Settings } from './activemq-options';
import { encodeFrame } from './openwire/codec';
import { FrameReader } from './openwire/frame-reader';
import { agree, type Agreement, greeting } from './openwire/handshake';
import type { Decoded } from './openwire/records';
import { WireFormatError } from './openwire/wire-format-error';

/** Silence is counted in beats, not by the clock, so that a blocked event loop is not taken for a dead broker. */
const BEATS_PER_TIMEOUT = 3;

export interface TransportListener {
  /** The greetings are exchanged, and commands may be sent. */
  ready(agreement: Agreement): void;
  received(record: Decoded): void;
  /** Called once, and nothing is called after it. */
  ended(error: Error): void;
}

/** One socket to the broker: its frames, its handshake and its keep-alive. */
export class Transport {
  readonly #settings: Settings;
  readonly #listener: TransportListener;
  readonly #socket: net.Socket;
  #state: 'greeting' | 'open' | 'ended' = 'greeting';
  #heartbeat: NodeJS.Timeout | undefined;
  #silentBeats = 0;

  constructor(settings: Settings, listener: TransportListener) {
    this.#settings = settings;
    this.#listener = listener;
    const frames = new FrameReader(settings.maxFrameSize);
    const receive = (record: Decoded): void => this.#receive(record);
    this.#socket = dial(settings)
      .setNoDelay()
      .on('error', (cause) => this.end(this.#lost(cause)))
      .on('close', () => this.end(this.#lost(undefined)))
      .on('data', (chunk: Buffer) => {
        this.#silentBeats = 0;
        try {
          frames.push(chunk, receive);
        } catch (error) {
          this.end(this.#state === 'greeting' ? notOpenWire(error) : (error as Error));
        }
      });
    this.write(encodeFrame(greeting(settings.inactivityTimeout)));
  }

  write(frames: Buffer): void {
    if (this.#state !== 'ended') this.#socket.write(frames);
  }

  /** Lets the process end while the socket is open. */
  unref(): void {
    this.#socket.unref();
  }

  end(error: Error): void {
    if (this.#state === 'ended') return;
    this.#state = 'ended';
    clearInterval(this.#heartbeat);
    this.#socket.destroy();
    this.#listener.ended(error);
  }

  #receive(record: Decoded): void {
    if (this.#state === 'open') this.#listener.received(record);
    if (this.#state !== 'greeting') return;
    const agreement = agree(record, this.#settings.inactivityTimeout);
    const timeout = agreement.inactivityTimeout || this.#settings.inactivityTimeout;
    this.#state = 'open';
    this.#heartbeat = setInterval(() => this.#beat(timeout), timeout / BEATS_PER_TIMEOUT).unref();
    this.#listener.ready(agreement);
  }

  #beat(timeout: number): void {
    if (this.#silentBeats++ >= BEATS_PER_TIMEOUT) {
      this.end(
        new BrokerConnectionError(`ActiveMQ was silent for ${timeout} ms, so its connection was given up.`),
      );
      return;
    }
    // It asks for an answer, since a broker can be set to send no keep-alives of its own.
    this.write(encodeFrame({ kind: 'KeepAliveInfo', responseRequired: true }));
  }

  #lost(cause: Error | undefined): Error {
    const { host, port } = this.#settings;
    const where = `ActiveMQ at ${host}:${port}`;
    if (this.#state === 'open')
      return new BrokerConnectionError(`The connection to ${where} was lost.`, { cause });
    const { authorizationError } = this.#socket as { authorizationError?: unknown };
    if (authorizationError && authorizationError === (cause as { code?: unknown } | undefined)?.code) {
      const message = `The certificate of ${where} is not trusted. If it is your own, give its "ca" in "tls".`;
      return new BrokerConnectionError(message, { cause, isPermanent: true });
    }
    return new BrokerConnectionError(`No connection to ${where} could be opened.`, { cause });
  }
}

function dial({ host, port, isSecure, tls: options }: Settings): net.Socket {
  if (!isSecure) return net.connect(port, host);
  return tls.connect({ ...(net.isIP(host) === 0 && { servername: host }), ...options, host, port });
}

function notOpenWire(cause: unknown): Error {
  return new WireFormatError(
    'The server does not greet in OpenWire 12. Check the port, and whether it needs ssl:// or tcp://.',
    { cause },
  );
}
