import type { INestApplication } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { Client } from 'pg';
import { ReactiveTransactionManager } from 'rxjs-transactional';
import { TestTransaction } from 'rxjs-transactional/testing';
import { adapterOf } from 'rxjs-transactional/typeorm';
import request from 'supertest';
import { DataSource } from 'typeorm';
import { AppModule } from '../src/app.module';
import { BankService } from '../src/bank.service';
import { ReceiptListener } from '../src/receipt.listener';

let app: INestApplication;
/** A second connection, which sees only what is committed. */
const witness = new Client({ connectionString: process.env.DATABASE_URL });

const transfer = (body: object) => request(app.getHttpServer()).post('/transfers').send(body);
const balancesOf = (accounts: { balance: number }[]) => accounts.map(({ balance }) => balance);
const served = async () => balancesOf((await request(app.getHttpServer()).get('/accounts')).body);
const committed = async () => balancesOf((await witness.query('select * from account order by id')).rows);

async function start(): Promise<INestApplication> {
  const module = await Test.createTestingModule({ imports: [AppModule] }).compile();
  const started = module.createNestApplication();
  await started.listen(0, '127.0.0.1');
  return started;
}

beforeAll(() => witness.connect());
afterAll(() => witness.end());

describe('in a test transaction', () => {
  let transaction: TestTransaction;

  beforeAll(async () => {
    app = await start();
    transaction = new TestTransaction(adapterOf(app.get(DataSource)));
  });
  beforeEach(() => transaction.begin());
  afterEach(() => transaction.end());
  afterAll(() => app.close());

  it.each([30, 100])('a transfer of %i starts from fresh balances, and commits nothing', async (amount) => {
    await transfer({ from: 1, to: 2, amount }).expect(201);
    expect(await served()).toEqual([100 - amount, 100 + amount]);
    expect(await committed()).toEqual([100, 100]);
  });

  it.each([
    [422, { from: 1, to: 2, amount: 101 }],
    [404, { from: 9, to: 2, amount: 30 }],
    [400, { from: 1, to: 2, amount: -30 }],
    [400, { from: 2 ** 31, to: 2, amount: 30 }],
  ])('a transfer that is refused with %i leaves no credit', async (status, body) => {
    await transfer(body).expect(status);
    expect(await served()).toEqual([100, 100]);
  });
});

// Locks and commits need transactions of their own.
describe('in real transactions', () => {
  beforeEach(async () => {
    app = await start();
  });
  afterEach(() => witness.query('update account set balance = 100'));

  it('concurrent transfers neither overdraw nor lose money', async () => {
    const answers = await Promise.all([1, 2, 3, 4, 5].map(() => transfer({ from: 1, to: 2, amount: 30 })));
    await app.close();
    expect(answers.map(({ status }) => status).sort()).toEqual([201, 201, 201, 422, 422]);
    expect(await committed()).toEqual([10, 190]);
    expect(app.get(ReceiptListener).sent).toEqual(Array(3).fill('Account 2 has received 30.'));
  });

  it('a transfer that is under way at shutdown commits', async () => {
    const [manager, bank] = [app.get(ReactiveTransactionManager), app.get(BankService)];
    const drain = manager.drain.bind(manager);
    const draining = new Promise<void>((resolve) => {
      manager.drain = () => (resolve(), drain());
    });
    const job = () => draining.then(() => bank.transfer({ from: 1, to: 2, amount: 30 }));
    const underWay = manager.run(job);
    await app.close();
    expect(await committed()).toEqual([70, 130]);
    await underWay;
  });
});
