import { expect } from 'chai';
import {
  type ManagerOptions,
  ReactiveTransactionManager,
  type TransactionAdapter,
  type TransactionOptions,
} from '../../lib';

const PHASES = ['managers', 'leaks', 'pools', 'proxies', 'data'] as const;

/** Their steps drop things, which can conflict in a server's catalogue. Those of the others may wait for each other. */
const IN_TURN = ['proxies', 'data'];

const steps: { phase: (typeof PHASES)[number]; step: () => unknown }[] = [];

/** Registers a step of the check and clean-up that follow each spec. */
export function afterSpec(phase: (typeof PHASES)[number], step: () => unknown) {
  steps.push({ phase, step });
}

/** Runs every step, even after one has failed, and throws the first failure. */
export async function cleanUpAfterSpec() {
  const due = steps.splice(0);
  const results: PromiseSettledResult<unknown>[] = [];
  for (const current of PHASES) {
    const own = due.filter(({ phase }) => phase === current);
    for (const together of IN_TURN.includes(current) ? own.map((one) => [one]) : [own])
      results.push(...(await Promise.allSettled(together.map(async ({ step }) => step()))));
  }
  for (const result of results) if (result.status === 'rejected') throw result.reason;
}

/** Includes a manager of the spec's own in the leak check. */
export function watched(manager: ReactiveTransactionManager) {
  afterSpec('managers', () => manager.drain());
  return manager;
}

/** A manager, and what its `onError` received. A spec that expects any of that takes it out. */
export function manage(adapter: TransactionAdapter, defaults?: TransactionOptions, others?: ManagerOptions) {
  const reported: { error; during: string }[] = [];
  const onError = (error, { during }) => reported.push({ error, during });
  afterSpec('leaks', () => expect(reported, 'unexpected calls of onError').to.eql([]));
  return { tm: watched(new ReactiveTransactionManager(adapter, { defaults, onError, ...others })), reported };
}
