import { type OrmId, ORMS } from '../contenders/orms/catalogue.js';
import { DATABASES } from '../databases/catalogue.js';
import type { OrmsPlan } from '../plan.js';
import type { Progress } from '../progress.js';
import { type ContestResult, onServer, type ServerResult } from './measure-database.js';

export interface OrmResult extends ContestResult {
  readonly orm: OrmId;
}

export interface OrmsResult extends ServerResult {
  readonly contests: readonly OrmResult[];
}

/** Measures one ORM after another on one server. Only the processes of one ORM are alive at a time. */
export function measureOrms(plan: OrmsPlan, progress: Progress): Promise<OrmsResult> {
  return onServer(plan.id, progress, async (hold) => {
    const contests: OrmResult[] = [];
    for (const contest of plan.contests) {
      const { title } = ORMS[contest.orm];
      progress.enter(`${title} on ${DATABASES[plan.id].title}`);
      progress.show('starting');
      contests.push({ orm: contest.orm, ...(await hold(contest)) });
    }
    return { contests };
  });
}
