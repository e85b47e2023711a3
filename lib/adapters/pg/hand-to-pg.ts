import type { Callback, Client, ClientClass, Query } from './driver';
import type { Prepared } from './prepared-statements';
import type { Statement } from './query-config';

/**
 * Matches what could make a text without values behave differently in the extended protocol. It may match
 * inside quotes.
 */
const NEEDS_SIMPLE_QUERY = /;\s*\S|\$\d|\b(?:copy|fetch)\b/i;

/** Whether pg would send the statement as one Query message, and not as Parse, Bind and Execute. */
export function isSimpleQuery({ text, values, config }: Statement): boolean {
  return !(text && values?.length) && !config?.name && !config?.rows && config?.queryMode !== 'extended';
}

/** Whether a simple query can go in the extended protocol with the same result. */
export function canUseExtendedProtocol(client: Client, { text, config }: Statement): boolean {
  return text === '' || (!client.binary && !config?.binary && !NEEDS_SIMPLE_QUERY.test(text));
}

/** Whether pg exposes its Query class, which deferring needs. Without it, every command is sent by itself. */
export function canDefer(client: Client): boolean {
  return typeof queryClassOf(client)?.prototype.requiresPreparation === 'function';
}

/**
 * Gives a statement to pg. It passes a config object only if the user did, because pg's copy of one costs
 * more than all the rest of its work on a statement.
 */
export function handToPg(
  client: Client,
  { text, values, config }: Statement,
  prepared: Prepared | undefined,
  isExtended: boolean,
  callback: Callback,
): void {
  const QueryClass = prepared || isExtended ? queryClassOf(client) : undefined;
  if (QueryClass) {
    const query = new QueryClass(config ? { ...config, text } : text, values, callback);
    if (prepared) sendAs(query, prepared);
    else query.requiresPreparation = always;
    query.query_timeout = config?.query_timeout;
    client.query(query);
  } else if (config) {
    // pg would record an empty text as the text of the named statement.
    const given = { ...config, text: text || (config.name ? undefined : text), values };
    client.query(given as { text: string }, callback);
  } else {
    client.query(text, values as unknown[], callback);
  }
}

/**
 * Makes `query` a named statement. Its text changes only as pg writes it, so that a tracer sees the user's
 * own.
 */
function sendAs(query: Query, { name, text }: Prepared): void {
  const { submit } = query;
  query.name = name;
  const submitAsPrepared: Query['submit'] = (wire) => {
    query.text = text;
    return submit.call(query, wire);
  };
  query.submit = submitAsPrepared;
}

function always(): boolean {
  return true;
}

export function queryClassOf(client: Client): ClientClass['Query'] {
  return (client.constructor as unknown as ClientClass).Query;
}
