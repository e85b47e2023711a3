import type { TransactionAdapter } from '../../core/adapter/adapter';
import { type Router, routerOf } from '../../core/connection/router';
import { currentContext } from '../../core/context/context';
import type { Statement } from './query-config';

const MAX_NAMES = 1_000;

/**
 * The texts that users have sent under a name. pg lets a later statement give the name alone, and that one may get
 * a connection which has not prepared it.
 */
export class StatementNames {
  readonly #texts = new Map<string, string>();
  readonly #router: Router | undefined;

  /** Under a router each key has its own names, since a text may hold one tenant's values. */
  constructor(adapter?: TransactionAdapter) {
    this.#router = adapter && routerOf(adapter);
  }

  /** Notes the text of a named statement, or fills it in. */
  complete(statement: Statement): Statement {
    const given = statement.config?.name;
    if (!given) return statement;
    const name = this.#router ? JSON.stringify([this.#router.keyIn(currentContext()), given]) : given;
    const known = this.#texts.get(name);
    if (statement.text === '') return { ...statement, text: known ?? '' };
    if (known === undefined && this.#texts.size >= MAX_NAMES)
      this.#texts.delete(this.#texts.keys().next().value as string);
    // pg refuses a second text for a name, so the first one stays.
    if (known === undefined) this.#texts.set(name, statement.text);
    return statement;
  }
}
