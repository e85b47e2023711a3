/** It uses the binaries that are installed, and none of the machine's configuration or data. */
import fs from 'node:fs';
import path from 'node:path';

const SETTINGS = [
  'bind-address=127.0.0.1',
  'skip-name-resolve',
  'max-connections=200',
  'character-set-server=utf8mb4',
  // A commit still reaches the operating system, so it survives a crash of the server.
  'innodb-flush-log-at-trx-commit=2',
];

export function prepare({ home, port, password, settings: [mariadbd, installDb, ...settings], run }) {
  const where = ['--no-defaults', `--datadir=${home}/data`, `--tmpdir=${home}`, '--innodb-log-file-size=32M'];
  run(installDb, [...where, '--skip-test-db', '--skip-name-resolve']);
  fs.writeFileSync(
    path.join(home, 'init.sql'),
    `grant all on *.* to throwaway@'127.0.0.1' identified by '${password}' with grant option;\n`,
  );
  const own = [`port=${port}`, `socket=${home}/socket`, `init-file=${home}/init.sql`];
  return {
    command: mariadbd,
    args: [...where, ...[...SETTINGS, ...own, ...settings].map((setting) => `--${setting}`)],
    readyWhen: 'ready for connections',
    crashSignal: 'SIGKILL',
    url: `mysql://throwaway:${password}@127.0.0.1:${port}/`,
  };
}
