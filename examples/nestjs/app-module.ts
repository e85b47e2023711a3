import { type DynamicModule, Module } from '@nestjs/common';
import { APP_FILTER, APP_INTERCEPTOR } from '@nestjs/core';
import type { Pool } from 'pg';
import { ReactiveTransactionManager } from 'rxjs-transactional';
import { TransactionInterceptor, TransactionModule } from 'rxjs-transactional/nestjs';
import { PgAdapter } from 'rxjs-transactional/pg';
import { Ledger } from '../http/ledger';
import { BankController } from './bank-controller';
import { ProblemFilter } from './problem-filter';
import { TransferService } from './transfer-service';

@Module({})
export class AppModule {
  static on(pool: Pool): DynamicModule {
    const db = new PgAdapter(pool, { requireTransaction: true });
    const manager = new ReactiveTransactionManager(db, { name: 'bank', defaults: { timeout: 10_000 } });
    return {
      module: AppModule,
      imports: [TransactionModule.forRoot({ manager, afterDrain: () => pool.end() })],
      controllers: [BankController],
      providers: [
        { provide: APP_INTERCEPTOR, useClass: TransactionInterceptor },
        { provide: APP_FILTER, useClass: ProblemFilter },
        { provide: Ledger, useValue: new Ledger(db) },
        TransferService,
      ],
    };
  }
}
