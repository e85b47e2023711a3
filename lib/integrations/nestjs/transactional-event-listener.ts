import { AsyncResource } from 'node:async_hooks';
import { SetMetadata } from '@nestjs/common';
import { Subscription } from 'rxjs';
import { currentContext, runIn } from '../../core/context/context';
import { settle } from '../../core/context/settle';
import type { Method } from '../../core/decorator/call-method';
import { noteOwnScope } from '../../core/decorator/scope-wrapper';
import { checkOptions, invalid, oneOf, satisfying } from '../../core/options/checks';
import { innermostScope } from '../../core/transaction/bindings';
import { EventOrigin, type EventOutcome } from '../../core/transaction/held-events';

/** The options of `@TransactionalEventListener()`. */
export interface TransactionalEventListenerOptions {
  /**
   * When the listener runs. `'BEFORE_COMMIT'` is inside the transaction, and its error rolls back. The others are
   * outside it, and their errors go to the manager's `onError`. Default: `'AFTER_COMMIT'`.
   */
  readonly phase?: 'BEFORE_COMMIT' | 'AFTER_COMMIT' | 'AFTER_ROLLBACK' | 'AFTER_COMPLETION' | undefined;
}

type Phase = NonNullable<TransactionalEventListenerOptions['phase']>;

/** Where `@OnEvent()` notes a method's events. Writing there spares other applications that package. */
const EVENT_LISTENER_METADATA = 'EVENT_LISTENER_METADATA';

const OUTCOMES: Record<Exclude<Phase, 'BEFORE_COMMIT'>, readonly EventOutcome[]> = {
  AFTER_COMMIT: ['committed'],
  AFTER_ROLLBACK: ['rolled-back'],
  AFTER_COMPLETION: ['committed', 'rolled-back'],
};

const aPhase = oneOf(['BEFORE_COMMIT', ...Object.keys(OUTCOMES)] as Phase[]);

const anEvent = satisfying('the name of an event', (value) => {
  const parts = [value].flat();
  return (
    parts.length > 0 && parts.every((part) => part && (typeof part === 'string' || typeof part === 'symbol'))
  );
});

let listeners = 0;

/**
 * Like `@OnEvent()` of `@nestjs/event-emitter`, but an event that is emitted in a transaction waits for a phase
 * of it. With no transaction, the listener runs at once, unless its phase is `'AFTER_ROLLBACK'`.
 */
export function TransactionalEventListener(
  event: string | symbol | readonly (string | symbol)[],
  options?: TransactionalEventListenerOptions,
): MethodDecorator {
  anEvent(event, 'first argument of @TransactionalEventListener()');
  const { phase = 'AFTER_COMMIT' } = checkOptions<TransactionalEventListenerOptions>(
    options,
    { phase: aPhase },
    'options of @TransactionalEventListener()',
  );
  return (prototype, key, descriptor?: PropertyDescriptor) => {
    if (typeof prototype !== 'object' || typeof descriptor?.value !== 'function')
      throw invalid(
        'target of @TransactionalEventListener()',
        descriptor?.value,
        'a method that is not static',
      );
    // Nest calls a method of its own. The user's stays as it is for direct calls, and whatever the order of
    // its decorators, all of them run in the phase.
    const receive: Method = function (...args) {
      const listen = (): Promise<unknown> => {
        const method = (this as Record<PropertyKey, Method>)[key];
        return settle(currentContext(), () => method?.apply(this, args), new Subscription());
      };
      if (phase === 'BEFORE_COMMIT') return beforeCommit(listen);
      return new EventOrigin(currentContext()).whenEnded((outcome) =>
        OUTCOMES[phase].includes(outcome) ? listen() : undefined,
      );
    };
    SetMetadata(EVENT_LISTENER_METADATA, [{ event }])(receive);
    const name = `${String(key)} (${phase} ${++listeners})`;
    Object.defineProperty(prototype, name, {
      value: noteOwnScope(receive),
      configurable: true,
      writable: true,
    });
  };
}

function beforeCommit(listen: () => Promise<unknown>): Promise<unknown> | undefined {
  const bound = innermostScope(currentContext());
  if (!bound) return listen();
  if (bound.unit?.isUndone) return undefined;
  const { hooks, unit } = bound.requireAcceptingScope();
  const emitter = new AsyncResource('TransactionEvent');
  let isHeard = false;
  // A flush() runs the hooks too, but an event is heard once.
  const hook = async (): Promise<void> => {
    const context = currentContext();
    if (!isHeard) await emitter.runInAsyncScope(() => runIn(context, listen));
    isHeard = true;
  };
  hooks.add('beforeCommit', hook, unit);
  return undefined;
}
