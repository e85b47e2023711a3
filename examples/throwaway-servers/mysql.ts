import { createConnection } from 'mysql2/promise';
import { type Database, findBinary, freshSchemaName, givenServer, startServer } from './server';

const binaries = ['mariadbd', 'mariadb-install-db'].flatMap((name) => findBinary(name) ?? []);

/** What to do about it, if there is no server to be had. */
export const mysqlIsMissing: string | undefined =
  process.env.MYSQL_URL || binaries.length === 2
    ? undefined
    : 'Install MariaDB (apt-get install mariadb-server, or brew install mariadb), or set MYSQL_URL.';

/** An empty database on a throwaway MariaDB, or on the server that `MYSQL_URL` names. */
export async function startMysql(...settings: string[]): Promise<Database> {
  if (mysqlIsMissing) throw new Error(`There is no MySQL server. ${mysqlIsMissing}`);
  const server =
    givenServer('MYSQL_URL', 'mysql://user@host/') ??
    (await startServer('mariadb', [...binaries, ...settings]));
  const schema = freshSchemaName();
  await execute(server.url, `create database ${schema}`);

  const url = new URL(server.url);
  url.pathname = schema;
  return {
    url: url.href,
    schema,
    restart: server.restart,
    stop: () => execute(server.url, `drop database ${schema}`).finally(server.stop),
  };
}

async function execute(uri: string, sql: string): Promise<void> {
  const connection = await createConnection(uri);
  await connection.query(sql).finally(() => connection.end());
}
