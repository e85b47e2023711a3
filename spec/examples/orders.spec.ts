import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { expect } from 'chai';
import { postgresIsMissing } from '../../throwaway-servers/postgres';
import { rabbitmqIsMissing } from '../../throwaway-servers/rabbitmq';
import { describeIfPresent } from '../support/skips';

describeIfPresent('RabbitMQ', rabbitmqIsMissing ?? postgresIsMissing, 'the example of orders', function () {
  this.timeout(120_000);

  it('applies each committed order once, and not the one that rolled back', async () => {
    const args = ['--require', 'tsx/cjs', 'examples/orders/main.ts'];
    const { stdout, stderr } = await promisify(execFile)(process.execPath, args);
    expect(stdout.match(/(?<=The warehouse ).*/g)).to.have.members([
      'took 3 from the stock.',
      'took 2 from the stock.',
      'skipped a duplicate.',
    ]);
    expect(stdout).to.include('rolled back an order for 11').and.include('15 are left');
    expect(stderr).to.equal('');
  });
});
