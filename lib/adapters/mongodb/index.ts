export { MongoAdapter } from './mongo-adapter';
export type { MongoCollection } from './mongo-collection';
export type { MongoAdapterOptions } from './mongo-options';
