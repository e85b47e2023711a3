import { type BranchId, isOf, parseBranchId, textOf } from './ids';
import type { RecoveryContext } from './recovery-pass';
import type { Resource } from './resource';

/** The branches of one `XaAdapter` that are prepared on a resource. */
export interface PreparedBranches {
  readonly ids: readonly BranchId[];
  /** The transactions of those that a later release made. */
  readonly unreadable: readonly string[];
}

export function preparedOn(
  resource: Resource,
  { name, resources, primaries }: RecoveryContext,
): Promise<PreparedBranches> {
  return primaries.withConnection(resource, async ({ commands }) => {
    const { database } = commands;
    const ids: BranchId[] = [];
    const unreadable: string[] = [];
    for (const xid of await commands.listPrepared()) {
      if (!isOf(name, textOf(xid))) continue;
      const id = parseBranchId(textOf(xid));
      // Two resources can be one database, each with an account of its own.
      const isAnothers = id?.resource !== resource.key && resources.some(({ key }) => key === id?.resource);
      if (!id) unreadable.push(xid.gtrid);
      else if (!isAnothers && id.database === database) ids.push(id);
    }
    return { ids, unreadable };
  });
}
