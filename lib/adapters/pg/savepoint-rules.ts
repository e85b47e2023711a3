import { noop } from 'rxjs';
import { IllegalTransactionStateError } from '../../core/errors';
import type { Enqueue, SavepointRules } from '../stand-in/request';
import type { PgConnection } from './pg-connection';
import { AS_TEXT } from './query-config';

const SAVE = 'SELECT pg_catalog.current_setting($1, true)';
const RESTORE =
  'SELECT pg_catalog.set_config(name, value, true) FROM unnest($1::text[], $2::text[]) AS saved(name, value)';

/**
 * SET LOCAL outlives the release of its savepoint, so each setting is read before it is changed and put back
 * at the end. If one of these statements fails, the server fails the savepoint, and the ORM learns of it that
 * way.
 */
export function savepointRules(enqueue: Enqueue<PgConnection>, isReadOnly: boolean): SavepointRules {
  const saved: Promise<[name: string, value: unknown][]>[] = [];
  let hasSettings = false;
  // The server undoes this setting by itself when the savepoint ends.
  if (isReadOnly)
    enqueue((connection) => connection.query({ text: 'SET TRANSACTION READ ONLY' }).catch(noop));

  const save = (connection: PgConnection, name: string): Promise<unknown> => {
    const saving = connection.query<unknown[]>({ text: SAVE, values: [name], config: AS_TEXT }).then(
      ({ rows }): [string, unknown][] => [[name, rows[0]?.[0]]],
      () => [],
    );
    saved.push(saving);
    return saving;
  };

  const restore = async (connection: PgConnection): Promise<void> => {
    const entries = (await Promise.all(saved)).flat().reverse();
    const values = [entries.map(([name]) => name), entries.map(([, value]) => value)];
    if (!connection.trouble) await connection.query({ text: RESTORE, values }).catch(noop);
  };

  return {
    admit(_sql, { localSettings }) {
      if (localSettings.includes(undefined)) throw unknownSetting();
      for (const name of new Set(localSettings as string[])) enqueue((connection) => save(connection, name));
      hasSettings ||= localSettings.length > 0;
    },
    beforeCommit() {
      if (hasSettings) enqueue(restore);
    },
  };
}

function unknownSetting(): Error {
  return new IllegalTransactionStateError(
    "A statement would change a setting in an ORM's transaction that is nested in another, but does not " +
      "spell out the setting's name. The change could not be undone when the ORM's transaction ends, so " +
      'the statement was not sent. Give set_config() the name as a string or a parameter.',
  );
}
