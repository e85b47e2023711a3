import type { Failure } from '../../core/errors';

/** Gives a statement's result, or throws its error. */
export type Responder = (values: readonly unknown[], text: string) => unknown;

interface ScriptedResponse {
  readonly match: string | RegExp;
  readonly respond: Responder;
  remaining: number;
}

interface CommitFailure extends Failure {
  readonly outcome: 'rolled-back' | 'unknown';
}

/** What a test has told a recording adapter to answer. */
export class Script {
  /** Each is for one commit, in order. */
  readonly commitFailures: CommitFailure[] = [];
  readonly #responses: ScriptedResponse[] = [];

  add(match: string | RegExp, respond: Responder, times: number): void {
    this.#responses.push({ match, respond, remaining: times });
  }

  /** The latest response that matches wins, so that a test can override what its set-up scripted. */
  respond(text: string, values: readonly unknown[]): unknown {
    const response = this.#responses.findLast(
      ({ match, remaining }) => remaining > 0 && matches(text, match),
    );
    if (!response) return undefined;
    response.remaining--;
    return response.respond(values, text);
  }

  clear(): void {
    this.#responses.length = this.commitFailures.length = 0;
  }
}

function matches(text: string, match: string | RegExp): boolean {
  // Unlike test(), search() keeps no position between calls.
  return typeof match === 'string' ? text.includes(match) : text.search(match) >= 0;
}
