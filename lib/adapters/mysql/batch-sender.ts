import type { QueryOptions } from 'mysql2';
import type { BatchReply } from '../../core/adapter/batch-connection';
import { markBatchIndex } from '../../core/statement/batch-index';
import { type Combinable, toCombinable } from './combinable';
import { CombinedRequest, SMALL_TEXT } from './combined-request';
import { CutShortError } from './cut-short';
import { isCommitRefusal, type NativeConnection } from './driver';
import { isStatementError, isTimeout } from './failures';
import type { Reply } from './protocol-handler';
import type { StatementRunner } from './statement-runner';

/** MySQL takes more than linear time over a text, and a longer one would save next to nothing. */
const LARGE_TEXT = 256 * 1024;
/** Room for the adapter's own commands. */
const OWN_COMMANDS = 1024;

const READ_MAX_PACKET = 'SELECT @@max_allowed_packet LIMIT 1';

/** The bytes of statements that one text may hold. A session keeps the max_allowed_packet that it began with. */
const textLimits = new WeakMap<NativeConnection, number>();

/**
 * Sends one batch in as few requests as is safe. Neighbours share a text if they can. Any other statement goes
 * alone, as from `query()`, so that the adapter sees what it did to the transaction before the next is sent.
 */
export class BatchSender {
  readonly statements: readonly QueryOptions[];
  readonly #runner: StatementRunner;
  /** The statements of the next text, as far as they have been gathered. */
  #gathered: Combinable[] = [];
  #bytes = 0;
  #committing: CombinedRequest | undefined;
  #isCancelled = false;
  readonly #results: Reply[] = [];

  constructor(runner: StatementRunner, statements: readonly QueryOptions[]) {
    this.#runner = runner;
    this.statements = statements;
  }

  /** Sends no further request. The caller kills the one under way. */
  cancel(): void {
    if (!this.#isCancelled) this.#committing?.expectEnd();
    this.#isCancelled = true;
  }

  fitsOneText(): boolean {
    return this.#gather() === 'all';
  }

  async send(): Promise<Reply[]> {
    const { protocol } = this.#runner;
    while (this.#results.length < this.statements.length) {
      if (this.#gather() === 'full' && !textLimits.has(protocol.native)) {
        const [[maxPacket] = []] = await this.#runner.inTurn(() => protocol.askForRows(READ_MAX_PACKET));
        const limit = Number(maxPacket) - OWN_COMMANDS;
        textLimits.set(protocol.native, limit > SMALL_TEXT ? Math.min(limit, LARGE_TEXT) : SMALL_TEXT);
        this.#gather();
      }
      // The core reports the reason for either.
      if (this.#isCancelled || this.#runner.hasEnded) throw new Error('The batch was stopped.');
      await (this.#gathered.length > 1 ? this.#sendGathered() : this.#sendNextAlone());
      this.#gathered = [];
      this.#bytes = 0;
    }
    return this.#results;
  }

  /** Sends a batch that `fitsOneText()`, with COMMIT behind it. Rejects if the outcome is unknown. */
  async sendWithCommit(): Promise<BatchReply> {
    const request = (this.#committing = new CombinedRequest(this.#gathered, true));
    try {
      const results = await this.#runner.sendCombined(request);
      const { unreadable } = request;
      if (unreadable) markBatchIndex(unreadable.error, unreadable.index);
      return { outcome: 'committed', results, unreadable };
    } catch (error) {
      if (error instanceof CutShortError) return { outcome: 'failed', error };
      if (request.index >= request.statements.length) {
        if (isCommitRefusal(error)) return { outcome: 'rolled-back', error };
      } else if (!request.isSent || isStatementError(error)) {
        return { outcome: 'failed', error: this.#mark(error, request) };
      }
      throw error;
    }
  }

  /** Adds statements to the next text, and says why it stopped. */
  #gather(): 'all' | 'full' | 'alone' {
    if (!this.#runner.combines) return 'alone';
    const { native } = this.#runner.protocol;
    const limit = textLimits.get(native) ?? SMALL_TEXT;
    for (;;) {
      const options = this.statements[this.#results.length + this.#gathered.length];
      if (!options) return 'all';
      const statement = toCombinable(native, options);
      if (!statement) return 'alone';
      const bytes = this.#bytes + Buffer.byteLength(statement.text) + '; '.length;
      if (bytes > limit) return 'full';
      this.#gathered.push(statement);
      this.#bytes = bytes;
    }
  }

  async #sendNextAlone(): Promise<void> {
    const index = this.#results.length;
    try {
      this.#results.push(await this.#runner.query('query', this.statements[index] as QueryOptions));
    } catch (error) {
      // A lost connection or a failed BEGIN is no fault of the statement.
      throw this.#runner.protocol.lost && !isTimeout(error) ? error : markBatchIndex(error, index);
    }
  }

  async #sendGathered(): Promise<void> {
    const request = new CombinedRequest(this.#gathered, false);
    const results = await this.#runner.sendCombined(request).catch((error: unknown) => {
      throw this.#mark(error, request);
    });
    if (request.unreadable)
      throw markBatchIndex(request.unreadable.error, this.#results.length + request.unreadable.index);
    for (const result of results) this.#results.push(result);
  }

  #mark(error: unknown, { index }: CombinedRequest): unknown {
    return index >= 0 && isStatementError(error)
      ? markBatchIndex(error, this.#results.length + index)
      : error;
  }
}
