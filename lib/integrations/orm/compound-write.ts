import { type ContextKey, currentContext, runIn } from '../../core/context/context';
import { openScope } from '../../core/manager/propagation';
import { DEFAULT_OPTIONS, resolveOptions } from '../../core/options/resolve-options';
import { type AtomicUnit, isInside } from '../../core/transaction/atomic-unit';
import { bindScope } from '../../core/transaction/bindings';
import type { Scope } from '../../core/transaction/scope';

const CURRENT: ContextKey<CompoundWrite | undefined> = { fallback: undefined };

const JOINING = resolveOptions({ propagation: 'MANDATORY' }, DEFAULT_OPTIONS);

const WRITES_NO_ROWS = /^[\s(]*(?:select|set|show)\b/i;

/**
 * A call of an ORM, such as a cascading `save()`, that has a transaction to itself outside a scope and no savepoint
 * inside one. There it must keep the scope from committing half of it: by failing after it has written, or by not
 * being awaited.
 */
export class CompoundWrite {
  readonly #scope: Scope;
  /** The call whose listener made this one. */
  readonly #outer = CompoundWrite.current;
  /** Where each write went that has succeeded, or may still. */
  readonly #writes: AtomicUnit[] = [];
  /** Open from the first write. */
  #joined: Scope | undefined;
  #hasEnded = false;

  private constructor(scope: Scope) {
    this.#scope = scope;
  }

  /** The one that the running code is part of. */
  static get current(): CompoundWrite | undefined {
    return currentContext().get(CURRENT);
  }

  /** Makes the call, whose statements go to `scope`. `halfDone` is the reason given if that cannot commit. */
  static run<T>(scope: Scope, halfDone: string, call: () => Promise<T>): Promise<T> {
    const write = new CompoundWrite(scope);
    return runIn(currentContext().with(CURRENT, write), call).then(
      (result) => {
        write.#end(undefined);
        return result;
      },
      (cause: unknown) => {
        const hasWritten = write.#writes.some((unit) => !unit.isUndone);
        write.#end(hasWritten ? new Error(halfDone, { cause }) : undefined);
        throw cause;
      },
    );
  }

  /** Takes note of a statement that has just been sent in `scope`. */
  note(sql: string, scope: Scope | undefined, result: Promise<unknown>): void {
    if (this.#hasEnded || WRITES_NO_ROWS.test(sql)) return;
    this.#outer?.note(sql, scope, result);
    const own = this.#scope.acceptingScope;
    const unit = scope?.unit;
    if (!own || !unit || !isInside(unit, own.unit)) return;
    const request = { adapter: own.adapter, supervisor: own.supervisor, ...JOINING };
    this.#joined ??= openScope(request, bindScope(own, currentContext()));
    this.#writes.push(unit);
    result.catch(() => this.#writes.splice(this.#writes.indexOf(unit), 1));
  }

  #end(error: Error | undefined): void {
    this.#hasEnded = true;
    if (error) this.#joined?.rollback({ error });
    else this.#joined?.commit();
  }
}
