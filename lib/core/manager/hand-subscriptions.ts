import type { Supervisor } from '../connection/supervisor';
import type { Context } from '../context/context';
import { adoptHandSubscriptions, type ChainOwner } from '../context/subscribers';
import {
  bind,
  type Binding,
  bindingFor,
  detach,
  innermostBinding,
  loansIn,
  unbind,
} from '../transaction/bindings';

/** The supervisors of the managers that have opted out. */
const optedOut = new WeakSet<Supervisor>();

/** Decides whether the chains that are subscribed by hand in a manager's scopes belong to those scopes. */
export function setAdoption(supervisor: Supervisor, adopts: boolean): void {
  if (adopts) adoptHandSubscriptions(ownerOf);
  else optedOut.add(supervisor);
}

function ownerOf(context: Context): ChainOwner | undefined {
  const owner = new ScopeAsOwner(context);
  return owner.hasScope ? owner : undefined;
}

/** Keeps a chain in the innermost scope around its subscription that has not committed. */
class ScopeAsOwner implements ChainOwner {
  /** The contexts that the chain has been given. The last is that of `#binding`. */
  readonly #given: Context[];
  #binding: Binding | undefined;
  /** The context of the last notification that the chain did not bring about by itself. */
  #lastEmitter: Context | undefined;

  constructor(context: Context) {
    this.#given = [context];
    this.#binding = innermostBinding(context, isScoped);
  }

  get hasScope(): boolean {
    return this.#currentBinding() !== undefined;
  }

  contextFor(emitter: Context): Context {
    const binding = this.#currentBinding();
    const isOwn = this.#given.includes(emitter);
    if (!isOwn) this.#lastEmitter = emitter;
    // A value that waited in concatMap or debounceTime comes out in the scope's context, which is closed by now.
    if (!binding) return isOwn ? (this.#lastEmitter ?? emitter) : emitter;

    const context = this.#given.at(-1) as Context;
    if (isOwn || binding.isUndecided) return context;
    const { isOpen, unit } = binding.scope?.effectiveScope ?? {};
    const emitters = bindingFor(emitter, binding.adapter);
    // Statements are refused, but a new transaction must have the emitter's routing key and not a stale one.
    if (!isOpen) return emitters === binding ? emitter : bind(emitter, binding);
    // Outside the use() callback that emits, a statement would wait for that callback.
    const isInCallback = unit && loansIn(emitter).some((loan) => loan.unit === unit);
    return isInCallback && !emitters?.isUndecided && emitters?.scope?.unit === unit ? emitter : context;
  }

  /** A scope lets go as soon as it takes no more work on its way to commit, so that no event is refused meanwhile. */
  #currentBinding(): Binding | undefined {
    for (let binding = this.#binding; binding; binding = this.#binding) {
      const supervisor = binding.supervisor ?? binding.scope?.supervisor;
      if (supervisor && optedOut.has(supervisor)) return undefined;
      const hasLetGo = binding.isUndecided ? binding.isReleased : binding.scope?.effectiveScope.isCommitting;
      if (!hasLetGo) return binding;
      // A scope that it suspended stays suspended, and one of another adapter takes over.
      const context = this.#given.at(-1) as Context;
      const outer = binding.isUndecided ? unbind(context, binding) : detach(context, binding.adapter);
      this.#binding = innermostBinding(outer, isScoped);
      if (this.#binding) this.#given.push(outer);
    }
    return undefined;
  }
}

function isScoped(binding: Binding): boolean {
  return binding.isUndecided === true || binding.scope !== undefined;
}
