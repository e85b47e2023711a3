/** What the docs say a tree does, in plain synchronous code that shares nothing with the library. */
import type { Tree } from './scope-tree';

interface Pending {
  rows: number[];
  isDoomed: boolean;
}

/** `commits` holds the ids of each atomic commit. */
export function predict(tree: Tree) {
  const commits: number[][] = [];

  /** Returns whether the node ends without an error. */
  function visit(node: Tree, around: Pending | undefined): boolean {
    if ('id' in node) {
      if (around) around.rows.push(node.id);
      else commits.push([node.id]);
      return true;
    }

    const { propagation, children, ending } = node;
    if (propagation === (around ? 'NEVER' : 'MANDATORY')) return false;
    const joins = around && ['REQUIRED', 'SUPPORTS', 'MANDATORY'].includes(propagation);
    const owns = !joins && ['REQUIRED', 'REQUIRES_NEW', 'NESTED'].includes(propagation);
    const pending = joins ? around : owns ? { rows: [], isDoomed: false } : undefined;

    const goesOn = (child: Tree) => visit(child, pending) || ('isCaught' in child && child.isCaught);
    const childrenOk = node.isConcurrent ? children.map(goesOn).every(Boolean) : children.every(goesOn);
    const fails = !childrenOk || ending === 'throw' || ending === 'sql-error';
    const wantsCommit = !fails && (ending === 'complete' || ending === 'swallowed-sql-error');

    if (!pending) return !fails;
    if (fails || ending !== 'complete') pending.isDoomed = true;
    if (joins || !wantsCommit) return !fails;
    if (pending.isDoomed) return false;
    if (around && propagation === 'NESTED') around.rows.push(...pending.rows);
    else commits.push(pending.rows);
    return true;
  }

  const succeeds = visit(tree, undefined);
  return { succeeds, commits, rows: commits.flat().sort((a, b) => a - b) };
}
