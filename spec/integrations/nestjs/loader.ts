/** The recipe of docs/nestjs.md. */
import DataLoader from 'dataloader';
import { currentTransaction, TransactionLocal } from '../../../lib';

/** Batches the loads of each transaction apart, and those outside any transaction together. */
export function loaderOf<K, V>(batch: DataLoader.BatchLoadFn<K, V>): (key: K) => Promise<V> {
  const create = () => new DataLoader(batch, { cache: false });
  const inside = new TransactionLocal(create);
  const outside = create();
  return (key) => (currentTransaction() ? inside.get() : outside).load(key);
}
