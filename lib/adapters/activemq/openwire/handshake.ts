/** Each side opens with a `WireFormatInfo`. An option is on only if both ask for it, and the lower number holds. */
import { MAGIC } from './codec';
import { decodeProperties, encodeProperties } from './properties';
import type { Decoded, Draft } from './records';
import { WireFormatError } from './wire-format-error';

const VERSION = 12;

/** What holds for a connection once both sides have spoken. */
export interface Agreement {
  /** The ms of silence after which either side gives the other up. 0 if the broker has turned that off. */
  readonly inactivityTimeout: number;
  /** The broker closes a connection that sends it a larger frame. */
  readonly brokerMaxFrameSize: number;
}

export function greeting(inactivityTimeout: number): Draft<'WireFormatInfo'> {
  const off = { type: 'boolean', value: false } as const;
  const duration = { type: 'long', value: BigInt(Math.ceil(inactivityTimeout)) } as const;
  const properties = encodeProperties([
    ['TightEncodingEnabled', off],
    ['CacheEnabled', off],
    ['SizePrefixDisabled', off],
    ['StackTraceEnabled', off],
    // Without it, the broker's second small write waits 40 ms for the acknowledgement of its first.
    ['TcpNoDelayEnabled', { type: 'boolean', value: true }],
    ['MaxInactivityDuration', duration],
    // The misspelling is the protocol's.
    ['MaxInactivityDurationInitalDelay', duration],
  ]);
  return { kind: 'WireFormatInfo', version: VERSION, properties };
}

/** Reads the broker's first record. */
export function agree(first: Decoded, inactivityTimeout: number): Agreement {
  if (first.kind !== 'WireFormatInfo' || !first.magic.equals(MAGIC)) {
    throw new WireFormatError('The server did not open with the greeting of OpenWire.');
  }
  if (first.version < VERSION) {
    throw new WireFormatError(
      `The broker speaks OpenWire ${first.version}, and version ${VERSION} is needed.`,
    );
  }
  const offered = decodeProperties(first.properties);
  const numberOf = (name: string): number => {
    const value = offered[name];
    return typeof value === 'bigint' && value > 0n ? Number(value) : 0;
  };
  return {
    inactivityTimeout: Math.min(inactivityTimeout, numberOf('MaxInactivityDuration')),
    brokerMaxFrameSize: numberOf('MaxFrameSize') || Infinity,
  };
}
