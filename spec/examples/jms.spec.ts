import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { expect } from 'chai';
import { activemqIsMissing } from '../../throwaway-servers/activemq';
import { postgresIsMissing } from '../../throwaway-servers/postgres';
import { describeIfPresent } from '../support/skips';

describeIfPresent(
  'PostgreSQL and ActiveMQ',
  postgresIsMissing ?? activemqIsMissing,
  'the JMS example',
  function () {
    this.timeout(180_000);

    it('books and invoices each order once, through a crash on either side of the decision', async () => {
      const args = ['--require', 'tsx/cjs', 'examples/jms/main.ts'];
      const { stdout, stderr } = await promisify(execFile)(process.execPath, args);
      expect(stdout.match(/(?<=: +)\S.*/g)).to.eql([
        'booked [tea], invoiced [tea], 0 prepared',
        'booked [tea], invoiced [tea], 1 prepared',
        'booked [tea,jam], invoiced [tea,jam], 0 prepared',
        'booked [tea,jam,rye], invoiced [tea,jam], 1 prepared',
        'booked [tea,jam,rye], invoiced [tea,jam,rye], 0 prepared',
        '0',
      ]);
      expect(stderr).to.equal('');
    });
  },
);
