import { type Channel, channel } from 'node:diagnostics_channel';

export const START = 'rxjs-transactional:transaction:start';
export const END = 'rxjs-transactional:transaction:end';

export const starts: Channel = channel(START);
export const ends: Channel = channel(END);

export function hasListeners(): boolean {
  return starts.hasSubscribers || ends.hasSubscribers;
}
