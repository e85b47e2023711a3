import type { Callback, Client, ClientClass } from './driver';
import type { Statement } from './query-config';

/** pg's copy of a config object costs more than all the rest of its work on a statement, so none is made up. */
export function handToPg(
  client: Client,
  { text, values, config }: Statement,
  name: string | undefined,
  callback: Callback,
): void {
  if (config) {
    client.query({ ...config, text, values, name: name ?? config.name }, callback);
  } else if (name === undefined) {
    client.query(text, values as unknown[], callback);
  } else {
    const query = new (client.constructor as unknown as ClientClass).Query(text, values, callback);
    query.name = name;
    client.query(query);
  }
}
