import { LANES } from './orders.js';

/** An account, which has a number for its `_id` and a `balance`, or an `entry` of history. */
export interface LaneDocument {
  _id?: number;
  balance?: number;
  entry?: number[];
}

/**
 * A collection for each lane, with its two accounts and its history. jongodb loses writes when concurrent
 * transactions share a collection, even if they share no document.
 */
export const laneCollections = <Collection>(db: { collection(name: string): Collection }): Collection[] =>
  Array.from({ length: LANES }, (_, lane) => db.collection(`lane${lane}`));
