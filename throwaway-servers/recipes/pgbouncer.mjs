/** PgBouncer in transaction mode, in front of the database that a URL names. */
import fs from 'node:fs';
import path from 'node:path';

export function prepare({ home, port, settings: [pgbouncer, target, poolSize] }) {
  const { hostname, port: serverPort, username, password, pathname } = new URL(target);
  const server = `host=${hostname} port=${serverPort || 5432} dbname=${pathname.slice(1)}`;
  const login = `user=${username}${password && ` password=${password}`}`;
  const lines = [
    '[databases]',
    `pooled = ${server} ${login}`,
    '[pgbouncer]',
    'listen_addr = 127.0.0.1',
    `listen_port = ${port}`,
    'unix_socket_dir =',
    'auth_type = any',
    'pool_mode = transaction',
    `default_pool_size = ${poolSize}`,
    // Each transaction gets the server connection that has waited longest, so none is sure to get its last.
    'server_round_robin = 1',
  ];
  fs.writeFileSync(path.join(home, 'pgbouncer.ini'), lines.join('\n'));
  return {
    command: pgbouncer,
    args: ['pgbouncer.ini'],
    readyWhen: 'process up',
    crashSignal: 'SIGKILL',
    url: `postgres://${username}@127.0.0.1:${port}/pooled`,
  };
}
