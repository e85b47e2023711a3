import path from 'node:path';
import { expect } from 'chai';
import { runScript } from '../../core/events/run-script';
import { committed } from '../../support/server';

describe('with @opentelemetry/instrumentation-pg', () => {
  /** For each scenario of the app, the children of each span, in the order in which they ended. */
  let families;
  let rows: number[];

  before(async () => {
    families = JSON.parse((await runScript(path.join(__dirname, 'instrumented-app.ts'))).stdout);
    rows = await committed();
  });

  for (const [scenario, how] of Object.entries({
    crowd: 'by default',
    pipelinedCrowd: 'prepared and pipelined',
  })) {
    it(`statements that wait in a queue and for the pool stay with their transaction, ${how}`, () => {
      for (const name of ['a', 'b', 'c']) {
        expect(families[scenario][`request ${name}`]).to.eql([`transaction ${name}`]);
        expect(families[scenario][`transaction ${name}`]).to.eql([`${name}1`, `${name}2`, 'COMMIT']);
      }
    });
  }

  it("statements that another transaction's Subject triggers belong to the subscriber's span", () => {
    expect(families.subject).to.have.keys('root', 'transaction listener');
    expect(families.subject['transaction listener']).to.have.members([
      'hot query',
      'hot use',
      'hot detached',
      'COMMIT',
    ]);
  });

  it("inner scopes, hooks and users' own spans each take their place", () => {
    expect(families.scopes).to.eql({
      root: ['request'],
      request: ['transaction outer', 'after', 'later'],
      'transaction outer': [
        'joined',
        'nested',
        'within',
        'transaction inner',
        'repository',
        'before',
        'COMMIT',
      ],
      'transaction inner': ['new', 'COMMIT'],
      repository: ['own'],
    });
  });

  it('a manual transaction keeps its statements and its ROLLBACK, wherever they are issued', () => {
    expect(families.manual).to.eql({
      root: ['begin', 'work', 'end'],
      begin: ['transaction manual'],
      'transaction manual': ['manual', 'ROLLBACK'],
    });
  });

  it('a socket keeps no span of the transaction or the request that opened it', () => {
    expect(families.sockets.root).to.eql(['request', 'on the socket', 'notice']);
  });

  it('transactions stay atomic when it adds comments to their statements', () => {
    expect(rows).to.eql([1, 2]);
  });
});
