import {
  type DynamicModule,
  type FactoryProvider,
  Inject,
  Module,
  type ModuleMetadata,
  type OnApplicationShutdown,
} from '@nestjs/common';
import { DEFAULT_NAME, nameManager } from '../../core/manager/named-managers';
import { ReactiveTransactionManager } from '../../core/manager/reactive-transaction-manager';
import {
  aFunction,
  aString,
  type Check,
  checkOptions,
  type Checks,
  satisfying,
} from '../../core/options/checks';
import { TransactionInterceptor } from './transaction-interceptor';

/** The options of `TransactionModule.forRoot()`. */
export interface TransactionModuleOptions {
  /** What is injected as `ReactiveTransactionManager`, and what the interceptor uses. */
  readonly manager: ReactiveTransactionManager;
  /** The name by which `@Transactional(name)` finds the manager. Default: `'default'`, for `@Transactional()`. */
  readonly name?: string | undefined;
  /** Awaited at shutdown, once the server has closed and the transactions have ended. Close the pool here. */
  readonly afterDrain?: (() => unknown) | undefined;
}

/** The options of `TransactionModule.forRootAsync()`. */
export interface TransactionModuleAsyncOptions {
  /** The modules that export what `inject` names. */
  readonly imports?: ModuleMetadata['imports'];
  /** The providers to pass to `useFactory`. */
  readonly inject?: FactoryProvider['inject'];
  /** Makes the module's options. */
  readonly useFactory: FactoryProvider<TransactionModuleOptions>['useFactory'];
}

const OPTIONS = Symbol('the options of TransactionModule.forRoot()');

const aManager: Check<ReactiveTransactionManager> = satisfying(
  'a ReactiveTransactionManager',
  (value) => value instanceof ReactiveTransactionManager,
);

const CHECKS: Checks<TransactionModuleOptions> = { manager: aManager, name: aString, afterDrain: aFunction };

const ASYNC_CHECKS: Checks<TransactionModuleAsyncOptions> = {
  imports: satisfying('an array', Array.isArray),
  inject: satisfying('an array', Array.isArray),
  useFactory: aFunction,
};

/**
 * A global module that provides `ReactiveTransactionManager` and `TransactionInterceptor`, and makes
 * `app.close()` wait for the open transactions. Import it once.
 */
export class TransactionModule implements OnApplicationShutdown {
  static {
    Module({})(this);
    Inject(OPTIONS)(this, undefined, 0);
  }

  /** For a manager that exists before the application does. */
  static forRoot(options: TransactionModuleOptions): DynamicModule {
    const checked = checkModuleOptions(options, 'options of forRoot()');
    return TransactionModule.forRootAsync({ useFactory: () => checked });
  }

  /** For a manager that is made from other providers. */
  static forRootAsync(options: TransactionModuleAsyncOptions): DynamicModule {
    const label = 'options of forRootAsync()';
    const { imports = [], inject = [], useFactory } = checkOptions(options, ASYNC_CHECKS, label);
    const make = aFunction<(...injected: unknown[]) => unknown>(useFactory, `"useFactory" in ${label}`);
    return {
      module: TransactionModule,
      global: true,
      imports,
      providers: [
        {
          provide: OPTIONS,
          inject,
          useFactory: async (...injected: unknown[]) => {
            const made = checkModuleOptions(await make(...injected), 'result of useFactory');
            nameManager(made.name ?? DEFAULT_NAME, made.manager, 'framework');
            return made;
          },
        },
        {
          provide: ReactiveTransactionManager,
          inject: [OPTIONS],
          useFactory: ({ manager }: TransactionModuleOptions) => manager,
        },
        TransactionInterceptor,
      ],
      exports: [ReactiveTransactionManager, TransactionInterceptor],
    };
  }

  readonly #options: TransactionModuleOptions;

  /** Called by Nest. */
  constructor(options: TransactionModuleOptions) {
    this.#options = options;
  }

  /**
   * Called by Nest. The drain happens here because in Nest's earlier hooks the server still takes requests,
   * so it might never end.
   */
  async onApplicationShutdown(): Promise<void> {
    await this.#options.manager.drain();
    await this.#options.afterDrain?.();
  }
}

function checkModuleOptions(options: unknown, label: string): TransactionModuleOptions {
  if (options instanceof ReactiveTransactionManager) {
    throw new TypeError(`Invalid ${label}: got a manager, expected { manager }.`);
  }
  const { manager, ...others } = checkOptions(options, CHECKS, label);
  return { manager: aManager(manager, `"manager" in ${label}`), ...others };
}
