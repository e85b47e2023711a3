import { Module } from '@nestjs/common';
import { Pool } from 'pg';
import { ReactiveTransactionManager } from 'rxjs-transactional';
import { TransactionModule } from 'rxjs-transactional/nestjs';
import { PgAdapter } from 'rxjs-transactional/pg';
import { joinPrisma } from 'rxjs-transactional/prisma';
import { BankController } from './bank.controller';
import { BankService } from './bank.service';
import { PrismaModule } from './prisma.module';
import { PrismaService } from './prisma.service';

@Module({
  imports: [
    PrismaModule,
    TransactionModule.forRootAsync({
      imports: [PrismaModule],
      inject: [PrismaService, PgAdapter, Pool],
      useFactory: (prisma: PrismaService, db: PgAdapter, pool: Pool) => {
        const manager = new ReactiveTransactionManager(db);
        joinPrisma(prisma, manager);
        return { manager, afterDrain: () => prisma.$disconnect().finally(() => pool.end()) };
      },
    }),
  ],
  controllers: [BankController],
  providers: [BankService],
})
export class AppModule {}
