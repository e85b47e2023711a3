import fc from 'fast-check';

export interface Insert {
  id: number;
}

export interface ScopeNode {
  propagation: string;
  style: 'operator' | 'run' | 'manual';
  begin: 'lazy' | 'eager';
  /** Concurrent children all finish before the first of their errors is thrown. */
  isConcurrent: boolean;
  children: Tree[];
  ending:
    | 'complete'
    | 'throw'
    | 'sql-error'
    | 'swallowed-sql-error'
    | 'cancel'
    | 'cancel-statement'
    | 'rollback-only';
  /** Whether the parent goes on after this scope's error. */
  isCaught: boolean;
  /** The parent starts this scope and does not wait for it. The model does not cover that. */
  isForgotten?: boolean;
}

export type Tree = Insert | ScopeNode;

const weighted = (weights: Record<string, number>) =>
  fc.oneof(...Object.entries(weights).map(([name, weight]) => ({ arbitrary: fc.constant(name), weight })));

function scope(depth: number): fc.Arbitrary<ScopeNode> {
  const insert = fc.record({ id: fc.constant(0) });
  const child = depth === 0 ? insert : fc.oneof(insert, scope(depth - 1));
  return fc.record({
    propagation: weighted({
      REQUIRED: 4,
      NESTED: 5,
      REQUIRES_NEW: 3,
      SUPPORTS: 1,
      NOT_SUPPORTED: 1,
      MANDATORY: 1,
      NEVER: 1,
    }),
    style: fc.constantFrom('operator', 'run', 'manual'),
    begin: fc.constantFrom('lazy', 'eager'),
    isConcurrent: fc.boolean(),
    children: fc.array(child, { minLength: 1, maxLength: 4 }),
    ending: weighted({
      complete: 14,
      throw: 1,
      'sql-error': 1,
      'swallowed-sql-error': 1,
      cancel: 1,
      'cancel-statement': 1,
      'rollback-only': 1,
    }),
    isCaught: fc.nat(3).map((n) => n > 0),
  });
}

function failsOnServer(tree: Tree): boolean {
  return 'ending' in tree && (/sql-error|statement/.test(tree.ending) || tree.children.some(failsOnServer));
}

/** An eager SAVEPOINT fails if a sibling has failed the transaction first, a race that no model can call. */
function finish(root: Tree): Tree {
  const mayRace = failsOnServer(root);
  let lastId = 0;
  const visit = (tree: Tree): Tree => {
    if ('id' in tree) return { id: ++lastId };
    const begin = mayRace && tree.propagation !== 'REQUIRES_NEW' ? 'lazy' : tree.begin;
    return { ...tree, begin, children: tree.children.map(visit) };
  };
  return visit(root);
}

/** Trees of scopes whose leaves insert distinct ids. */
export const scopeTrees = scope(3).map(finish);

/** Trees that are all one transaction, in which the scopes that `isCaught` picks are not waited for. */
export const carelessTrees = scopeTrees.map(function visit(tree: Tree): Tree {
  if ('id' in tree) return tree;
  const propagation = tree.propagation === 'NESTED' ? 'NESTED' : 'REQUIRED';
  return { ...tree, propagation, isForgotten: tree.isCaught, children: tree.children.map(visit) };
});
