import { type Contender, hasWorkload } from '../contenders/contender.js';
import { type DatabaseId, DATABASES } from '../databases/catalogue.js';
import type { Database, Server } from '../databases/database.js';
import type { CellKey, Contest, DatabasePlan, Link } from '../plan.js';
import type { ProfiledTurn } from '../processes/contender.js';
import type { Progress } from '../progress.js';
import { POOL_SIZE, type WorkloadId } from '../workloads/catalogue.js';
import { Audit } from './audit.js';
import { Entrant } from './entrant.js';
import { type CellResult, measureCell } from './measure-cell.js';
import { type Delay, Wire } from './wire.js';

export interface MeasuredContender extends Pick<Contender, 'id' | 'kind' | 'label' | 'transferLabel'> {
  readonly roundTrips: Partial<Record<WorkloadId, number>>;
}

export interface Profile extends CellKey, ProfiledTurn {
  readonly contender: string;
}

/** The server that a measurement ran on. */
export interface ServerResult extends Pick<Database, 'title' | 'settings' | 'accounts'> {
  readonly id: DatabaseId;
  /** The server's version. */
  readonly server: string;
  readonly delay: Delay;
}

/** The figures of contenders that took turns with each other. The first is the baseline. */
export interface ContestResult {
  readonly contenders: readonly MeasuredContender[];
  readonly cells: readonly CellResult[];
  readonly profiles: readonly Profile[];
}

export interface DatabaseResult extends ServerResult, ContestResult {}

interface Site {
  readonly database: Database;
  readonly server: Server;
  readonly wire: Wire;
  readonly audit: Audit;
  readonly progress: Progress;
}

const PROFILE_SECONDS = 3;

/** Runs one database's part of the plan. */
export const measureDatabase = (plan: DatabasePlan, progress: Progress): Promise<DatabaseResult> =>
  onServer(plan.id, progress, (hold) => hold(plan));

/** Starts one database's server, lets `measure` hold contests on it, and stops all that it started. */
export async function onServer<Measured>(
  id: DatabaseId,
  progress: Progress,
  measure: (hold: (contest: Contest) => Promise<ContestResult>) => Promise<Measured>,
): Promise<ServerResult & Measured> {
  const database = DATABASES[id];
  const stops: (() => Promise<unknown>)[] = [];
  try {
    progress.enter(database.title);
    progress.show('starting');
    const server = await database.start();
    stops.push(() => server.stop());
    const connection = await database.connect(server.url);
    stops.push(() => connection.close());
    const ledger = await database.createLedger(connection);
    const wire = new Wire();
    stops.push(() => wire.stop());
    await wire.listen(server.url);
    const site = { database, server, wire, audit: new Audit(ledger), progress };

    const measured = await measure((contest) => holdContest(contest, site));
    return {
      id,
      title: database.title,
      server: await ledger.version(),
      settings: database.settings,
      accounts: database.accounts,
      delay: await wire.measureDelay(database),
      ...measured,
    };
  } finally {
    for (const stop of stops.reverse()) await Promise.allSettled([stop()]);
  }
}

async function holdContest(contest: Contest, site: Site): Promise<ContestResult> {
  const entrants = contest.contenders.map((contender) => new Entrant(contender, site.database, site.audit));
  try {
    return await compete(contest, entrants, site);
  } finally {
    await Promise.allSettled(entrants.map((entrant) => entrant.stop()));
  }
}

async function compete(
  plan: Contest,
  entrants: readonly Entrant[],
  { server, wire, progress }: Site,
): Promise<ContestResult> {
  await Promise.all(entrants.map((entrant) => entrant.open(server.url)));
  const workloads = [...new Set(plan.cells.map(({ workload }) => workload))];
  const workloadsOf = ({ contender }: Entrant) => workloads.filter((id) => hasWorkload(contender, id));
  const cells: CellResult[] = [];
  const profiles: Profile[] = [];

  async function warmUp(seconds: number): Promise<void> {
    if (seconds === 0) return;
    for (const entrant of entrants) {
      progress.show(`warming up ${entrant.contender.label}`);
      const own = workloadsOf(entrant);
      for (const workload of own) {
        await entrant.turn({ workload, concurrency: POOL_SIZE, seconds: seconds / own.length });
      }
    }
  }
  async function measureOn(link: Link): Promise<void> {
    for (const cell of plan.cells.filter((each) => each.link === link)) {
      const field = entrants.filter(({ contender }) => hasWorkload(contender, cell.workload));
      cells.push(await measureCell(cell, field, progress));
      for (const entrant of plan.isProfiled ? field.slice(1) : []) {
        progress.show(`profiling ${entrant.contender.label}`);
        const turn = await entrant.profile({ ...cell, seconds: PROFILE_SECONDS });
        profiles.push({ ...cell, ...turn, contender: entrant.contender.id });
      }
    }
  }

  for (const entrant of entrants) await entrant.proveRollback();
  await warmUp(plan.warmUp);
  await measureOn('loopback');

  await Promise.all(entrants.map((entrant) => entrant.open(wire.url)));
  // The code is warm. This fills the new pools, their prepared statements, and an ORM's caches.
  await warmUp(plan.warmUp / 8);
  await measureOn('2ms');

  progress.show('counting round trips');
  const contenders: MeasuredContender[] = [];
  for (const entrant of entrants) {
    const { id, kind, label, transferLabel } = entrant.contender;
    const roundTrips: MeasuredContender['roundTrips'] = {};
    for (const workload of workloadsOf(entrant)) {
      roundTrips[workload] = await wire.countRoundTrips(() => entrant.once(workload));
    }
    contenders.push({ id, kind, label, transferLabel, roundTrips });
  }
  return { contenders, cells, profiles };
}
