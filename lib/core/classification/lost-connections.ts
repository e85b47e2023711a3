/** The errors that a driver makes itself, or passes on from its socket, when a connection breaks or cannot be opened. */
import { type Fields, fieldsOf, textOf } from './classification';
import { classifyMysql } from './mysql-errors';

const SOCKET_CODE =
  /^E(?:CONN(?:ABORTED|REFUSED|RESET)|(?:HOST|NET)(?:DOWN|UNREACH)|PIPE|TIMEDOUT|NOTFOUND|AI_AGAIN)$/;

/** The messages of errors that have no code. */
const MESSAGES = [
  // pg
  'Connection terminated unexpectedly',
  'Connection terminated due to connection timeout',
  'Client has encountered a connection error and is not queryable',
  // mysql2
  "Can't add new command when connection is in closed state",
  // amqplib
  'Channel ended, no reply will be forthcoming',
];

/** The wrappers of TypeORM, Sequelize and MikroORM, which copy or hold only their driver's errors. */
const ORM_ERROR = /^(?:QueryFailedError|Sequelize\w+Error|(?:Driver|Connection)Exception)$/;

const fromDrivers = new WeakSet<Fields>();

/** An adapter calls this for its driver's errors, since a socket's error does not say whose socket it was. */
export function markIfSocketError<Thrown>(error: Thrown): Thrown {
  const fields = fieldsOf(error);
  if (isSocketError(fields)) fromDrivers.add(fields);
  return error;
}

export function isLostConnection(error: Fields): boolean {
  const { name, code, fatal } = error;
  const message = textOf(error.message);
  if (fromDrivers.has(error) || code === 'PROTOCOL_CONNECTION_LOST') return true;
  // Knex puts the statement in front.
  if (MESSAGES.some((known) => message === known || message.endsWith(` - ${known}`))) return true;
  if (ORM_ERROR.test(textOf(name)))
    return isSocketError(error) || isSocketError(fieldsOf(error.original)) || isParting(error);
  // mysql2 calls its socket's errors fatal. Its older promise API drops that, and adds an empty `sqlState`.
  if (fatal === true || 'sqlState' in error) return isSocketError(error) || isParting(error);
  // amqplib refuses a call on a closed channel or connection, and keeps the reason for the closing.
  return (
    name === 'IllegalOperationError' &&
    /^Stack capture: (?:Socket error|Connection closed: )/.test(textOf(error.stackAtStateChange))
  );
}

function isSocketError({ code }: Fields): boolean {
  return SOCKET_CODE.test(textOf(code));
}

/** What a MySQL server says as it closes an idle connection. mysql2 gives that error's number as its `code`. */
function isParting({ code, message }: Fields): boolean {
  return classifyMysql({ errno: code, message })?.kind === 'connection-lost';
}
