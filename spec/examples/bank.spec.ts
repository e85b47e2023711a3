import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { expect } from 'chai';
import { look, serverUrl } from '../support/server';

describe('the bank example', function () {
  this.timeout(120_000);

  async function checkRun(DATABASE_URL: string) {
    const args = ['--require', 'tsx/cjs', 'examples/bank/main.ts'];
    const { stdout, stderr } = await promisify(execFile)(process.execPath, args, {
      env: { ...process.env, DATABASE_URL },
    });
    expect(stdout).to.include('Committed: 14').and.include('Rolled back: 6');
    expect(stdout.match(/insufficient funds/g)).to.have.length(4);
    expect(stdout.match(/cancelled/g)).to.have.length(2);
    expect(stdout)
      .to.include('Balances: 1420, 980, 690, 920, 990')
      .and.include('Total before: 5000, after: 5000');
    expect(stderr).to.equal('');
  }

  it('keeps the total on a server of its own', () => checkRun(''));

  it('uses DATABASE_URL, and leaves nothing in that database', async () => {
    const nextXid = async () => Number((await look('select txid_current() as xid'))[0].xid);
    const before = await nextXid();
    await checkRun(serverUrl());
    expect(await nextXid()).to.be.above(before + 20);
    expect(
      await look("select from pg_tables where tablename = 'rolled_back' and schemaname like 'rxtx%'"),
    ).to.eql([]);
  });
});
