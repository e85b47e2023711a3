import { LANES } from './orders.mjs';

/**
 * A collection for each lane, with its two accounts and its history. jongodb loses writes when concurrent
 * transactions share a collection, even if they share no document.
 */
export const laneCollections = (db) =>
  Array.from({ length: LANES }, (_, lane) => db.collection(`lane${lane}`));
