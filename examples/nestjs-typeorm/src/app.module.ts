import { Module } from '@nestjs/common';
import { EventEmitterModule } from '@nestjs/event-emitter';
import { TypeOrmModule } from '@nestjs/typeorm';
import { ReactiveTransactionManager } from 'rxjs-transactional';
import { TransactionModule } from 'rxjs-transactional/nestjs';
import { adapterOf, joinTypeOrm } from 'rxjs-transactional/typeorm';
import { DataSource } from 'typeorm';
import { Account } from './account.entity';
import { BankController } from './bank.controller';
import { BankService } from './bank.service';
import { ReceiptListener } from './receipt.listener';

@Module({
  imports: [
    TypeOrmModule.forRoot({ type: 'postgres', url: process.env.DATABASE_URL, autoLoadEntities: true }),
    TypeOrmModule.forFeature([Account]),
    EventEmitterModule.forRoot(),
    // After TypeOrmModule.forRoot(), so that at shutdown the transactions end before the pool closes.
    TransactionModule.forRootAsync({
      inject: [DataSource],
      useFactory: (dataSource: DataSource) => {
        const manager = new ReactiveTransactionManager(adapterOf(dataSource));
        joinTypeOrm(dataSource, manager);
        return { manager };
      },
    }),
  ],
  controllers: [BankController],
  providers: [BankService, ReceiptListener],
})
export class AppModule {}
