import type { Visitor } from '../../adapters/sql/autocommit-connection';
import type { DecisionLog } from './decision-log';
import type { Decision, Resource } from './dialect';
import { finishElsewhere, type Order } from './second-phase';
import { ageOf, type BranchId, isOf, logTagIn, parseBranchId } from './ids';
import { Primaries } from './primary-connections';
import { prune } from './prune';
import type { RecoveryReport, Tally } from './recovery-report';
import { explainRecovery, ifFailedOver } from './configuration-errors';
import { heuristic, inDoubt } from './xa-errors';

/** What a pass works on. */
export interface Territory {
  readonly name: string;
  readonly resources: readonly Resource[];
  readonly log: DecisionLog;
  readonly recoverAfter: number;
}

/** What the steps of one pass share. */
export interface Pass extends Territory {
  readonly primaries: Primaries;
  /** The keys of the resources whose servers are said to have all that their predecessors committed. */
  readonly failedOver: readonly string[];
  readonly tally: Tally;
}

/** One pass: finishes the branches that are due as the log says, then prunes the log. Never rejects. */
export async function recover(
  territory: Territory,
  visitor: Visitor,
  failedOver: readonly string[],
): Promise<RecoveryReport> {
  const pass: Pass = {
    ...territory,
    // It is run once, and must not miss the transactions that the failover cut short.
    recoverAfter: failedOver.length > 0 ? 0 : territory.recoverAfter,
    primaries: new Primaries(visitor),
    failedOver,
    tally: { committed: [], rolledBack: [], heuristic: [], failures: [], pruned: 0 },
  };
  const found = await Promise.all(
    pass.resources.map(async (resource) => ({ resource, ids: await findDue(resource, pass) })),
  );
  const decisions = await decide(
    found.flatMap(({ ids }) => ids),
    pass,
  );
  await Promise.all(
    found.map(({ resource, ids }) => {
      const orders = ids.flatMap((id) => {
        const decision = decisions.get(id.transaction);
        return decision ? { id, decision } : [];
      });
      return carryOut(resource, orders, pass);
    }),
  );
  await prune(pass);
  return pass.tally;
}

async function findDue(resource: Resource, pass: Pass): Promise<BranchId[]> {
  const { name, resources, log, recoverAfter, primaries } = pass;
  const { failures } = pass.tally;
  const { key, dialect } = resource;
  const leave = (transactionId: string, why: string): [] => {
    failures.push({ resource: key, transactionId, error: inDoubt(why, { transactionId, resource: key }) });
    return [];
  };
  try {
    const [texts, database] = await primaries.visit(
      resource,
      async (fresh) => [await dialect.list(fresh.ask), dialect.databaseOf(fresh)] as const,
    );
    return texts
      .filter((text) => isOf(name, text))
      .flatMap((text) => {
        const id = parseBranchId(text);
        if (!id)
          return leave(
            JSON.stringify(text),
            'its id is of a later format. Recover with the release that made it.',
          );
        // Two resources can be one database, each with an account of its own.
        const isAnothers = id.resource !== key && resources.some((other) => other.key === id.resource);
        if (isAnothers || id.database !== database || ageOf(id.transaction) < recoverAfter) return [];
        if (id.log === log.fingerprint) return id;
        return leave(
          id.transaction,
          'another log decides it. Recover with the log and table options that made it.',
        );
      });
  } catch (error) {
    failures.push({ resource: key, transactionId: undefined, error: explainRecovery(resource, error) });
    return [];
  }
}

async function decide(ids: readonly BranchId[], pass: Pass): Promise<Map<string, Decision>> {
  const { log, primaries, failedOver, tally } = pass;
  const decisions = new Map<string, Decision>();
  const doubts = new Map<string, string>();
  const elsewhere =
    `the log's resource "${log.resource.key}" has no row for it, but is not the server that decided it. ` +
    ifFailedOver(log.resource);
  let cause: unknown;
  if (ids.length === 0) return decisions;
  await log
    .visit(primaries, async (table, tag) => {
      for (const transaction of new Set(ids.map((id) => id.transaction))) {
        if ((logTagIn(transaction) ?? tag) === tag || failedOver.includes(log.resource.key)) {
          const decision = await table.decisionOn(transaction);
          if (decision) decisions.set(transaction, decision);
          else doubts.set(transaction, STILL_DECIDING);
        } else {
          table.visit.discard();
          // A row proves a commit wherever it is found.
          if (await table.isCommitted(transaction)) decisions.set(transaction, 'commit');
          else doubts.set(transaction, elsewhere);
        }
      }
    })
    .catch((error: unknown) => (cause = error));

  for (const { transaction: transactionId, resource } of ids) {
    if (decisions.has(transactionId)) continue;
    const why = doubts.get(transactionId);
    const error = why
      ? inDoubt(why, { transactionId, resource })
      : inDoubt('the log could not be read (see the cause). Recovery will try again.', {
          transactionId,
          resource,
          cause,
        });
    tally.failures.push({ resource, transactionId, error });
  }
  return decisions;
}

const STILL_DECIDING =
  "its coordinator has not ended its transaction on the log's resource. If that connection is stuck, close it, " +
  'or recover with the same account so that recovery can.';

async function carryOut(
  resource: Resource,
  orders: readonly Order[],
  { primaries, log, tally }: Pass,
): Promise<void> {
  if (orders.length === 0) return;
  const finisher = { primaries, log, areOurs: false };
  for (const [index, result] of (await finishElsewhere(resource, orders, finisher)).entries()) {
    const { id, decision } = orders[index] as Order;
    const branch = { transactionId: id.transaction, resource: id.resource };
    if (result.status === 'finished') tally[decision === 'commit' ? 'committed' : 'rolledBack'].push(branch);
    if (result.status === 'rolled back') tally.heuristic.push(heuristic(decision, branch));
    if (result.status === 'in doubt')
      tally.failures.push({ ...branch, error: inDoubt(result.why, { ...branch, cause: result.cause }) });
  }
}
