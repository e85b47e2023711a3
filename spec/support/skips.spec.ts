import { spawnSync } from 'node:child_process';
import { expect } from 'chai';

/** Runs one MySQL spec file as on a machine that has no MariaDB. */
function runWithoutMariadb(env: object) {
  const hide = `data:text/javascript,import fs from 'node:fs'; const { existsSync } = fs;
    fs.existsSync = (file) => !String(file).includes('mariadb') && existsSync(file);`;
  const args = [
    '--import',
    hide,
    require.resolve('mocha/bin/mocha.js'),
    '--no-config',
    '--require',
    'tsx/cjs',
  ];
  const options = { encoding: 'utf8', env: { ...process.env, MYSQL_URL: '', ...env } } as const;
  return spawnSync(process.execPath, [...args, 'spec/adapters/mysql/kill-query.spec.ts'], options);
}

describe('a run of the specs with no MariaDB', function () {
  this.timeout(60_000);

  it('passes, and ends by saying what it skipped and how to install it', () => {
    const { status, stdout } = runWithoutMariadb({ REQUIRE_SERVERS: '' });
    expect(status).to.equal(0);
    expect(stdout.trimEnd().split('\n').at(-1)).to.match(
      /^Skipped [1-9]\d* specs that need MariaDB.*apt-get install/,
    );
  });

  it('fails where servers are required', () => {
    const { status, stdout } = runWithoutMariadb({ REQUIRE_SERVERS: '1' });
    expect([status, stdout.includes('Skipped')]).to.eql([1, true]);
  });
});
