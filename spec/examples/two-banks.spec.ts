import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { expect } from 'chai';
import { mysqlIsMissing } from '../../throwaway-servers/mysql';
import { postgresIsMissing } from '../../throwaway-servers/postgres';
import { describeIfPresent } from '../support/skips';

describeIfPresent(
  'PostgreSQL and MariaDB',
  postgresIsMissing ?? mysqlIsMissing,
  'the example of two banks',
  function () {
    this.timeout(120_000);

    it('keeps the total through a refusal, and through a crash once recovery has run', async () => {
      const args = ['--require', 'tsx/cjs', 'examples/two-banks/main.ts'];
      const { stdout, stderr } = await promisify(execFile)(process.execPath, args);
      expect(stdout.match(/\d+, South \d+/g).map((balances) => balances.replace(', South', ''))).to.eql([
        '100 100',
        '70 130',
        '70 130',
        '45 130',
        '45 155',
      ]);
      expect(stderr).to.equal('');
    });
  },
);
