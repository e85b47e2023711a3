import { type Check, invalid } from '../../core/options/checks';
import { type AnyRecord, DESTINATION_KINDS, type DestinationKind, recordOf } from './openwire/records';
import { aShortString } from './short-string';

/** A queue or a topic, as its record on the wire. */
export interface Destination {
  readonly kind: DestinationKind;
  readonly name: string;
}

const PREFIXES: Readonly<Record<DestinationKind, string>> = {
  Queue: 'queue://',
  Topic: 'topic://',
  TempQueue: 'temp-queue://',
  TempTopic: 'temp-topic://',
};

/** To the broker, a comma makes a list of destinations and a question mark starts options. It trims spaces. */
const NOT_A_NAME = /^$|^\s|\s$|[,?\p{Cc}]|:\/\//u;
const WILDCARD = /(^|\.)[*>](\.|$)/;

function parse(value: unknown, label: string): Destination {
  const text = aShortString(value, label);
  const kind = DESTINATION_KINDS.find((candidate) => text.startsWith(PREFIXES[candidate]));
  const name = kind ? text.slice(PREFIXES[kind].length) : text;
  if (!NOT_A_NAME.test(name)) return { kind: kind ?? 'Queue', name };
  const expected = "a queue's name or 'topic://name', with no comma, question mark or space around it";
  throw invalid(label, value, expected);
}

/** Where a message can be sent. */
export const aDestination: Check<Destination> = (value, label) => {
  const destination = parse(value, label);
  if (WILDCARD.test(destination.name)) throw invalid(label, value, 'a name without wildcards');
  return destination;
};

/** What a consumer can read. A temporary destination can be read only by the connection that made it. */
export const aSource: Check<Destination> = (value, label) => {
  const source = parse(value, label);
  if (source.kind.startsWith('Temp')) throw invalid(label, value, 'a queue or topic that is not temporary');
  return source;
};

/** The text by which `send()` reaches the destination in a decoded field. */
export function nameOf(record: AnyRecord | undefined): string | undefined {
  const destination = recordOf(record, DESTINATION_KINDS);
  if (destination?.name === undefined) return undefined;
  const { kind, name } = destination;
  return kind === 'Queue' && !name.includes('://') ? name : PREFIXES[kind] + name;
}
