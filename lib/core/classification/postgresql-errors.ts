import {
  classification,
  type ErrorClassification,
  type ErrorCode,
  type Fields,
  textOf,
} from './classification';

/** By SQLSTATE, as in the server's errcodes.txt. */
export const POSTGRESQL_ERRORS: ReadonlyMap<unknown, ErrorCode> = new Map<string, ErrorCode>([
  ['08000', { kind: 'connection-lost' }], // connection_exception
  ['08003', { kind: 'connection-lost' }], // connection_does_not_exist
  ['08006', { kind: 'connection-lost' }], // connection_failure
  ['23001', { kind: 'foreign-key-violation' }], // restrict_violation
  ['23502', { kind: 'not-null-violation' }], // not_null_violation
  ['23503', { kind: 'foreign-key-violation' }], // foreign_key_violation
  ['23505', { kind: 'unique-violation' }], // unique_violation
  ['23514', { kind: 'check-violation' }], // check_violation
  ['25006', { kind: 'read-only' }], // read_only_sql_transaction
  ['25P03', { kind: 'connection-lost' }], // idle_in_transaction_session_timeout
  ['25P04', { kind: 'connection-lost' }], // transaction_timeout
  ['40001', { kind: 'serialization-failure', isTransient: true }], // serialization_failure
  ['40P01', { kind: 'deadlock', isTransient: true }], // deadlock_detected
  ['44000', { kind: 'check-violation' }], // with_check_option_violation
  ['55P03', { kind: 'lock-timeout' }], // lock_not_available
  ['57P01', { kind: 'connection-lost' }], // admin_shutdown
  ['57P02', { kind: 'connection-lost' }], // crash_shutdown
  ['57P03', { kind: 'connection-lost' }], // cannot_connect_now
  ['57P04', { kind: 'connection-lost' }], // database_dropped
  ['57P05', { kind: 'connection-lost' }], // idle_session_timeout
]);

/** PgBouncer reports every fault as a protocol violation, which from the server itself means a bad message. */
const PROTOCOL_VIOLATION = '08P01';
const POOLER_LOST_SERVER = /(?:^| - )server (?:conn crashed\?|shutting down)$/;

/** The server writes its severity in capitals, in any language. An application's own seldom is. */
export function isPostgresqlError({ severity, code }: Fields): boolean {
  return typeof code === 'string' && /^[^a-z]+$/.test(textOf(severity));
}

export function classifyPostgresql(error: Fields): ErrorClassification | undefined {
  if (error.code === PROTOCOL_VIOLATION && POOLER_LOST_SERVER.test(textOf(error.message)))
    return classification('connection-lost');
  const known = POSTGRESQL_ERRORS.get(error.code);
  return known && classification(known.kind, error);
}
