import { Injectable, NotFoundException, UnprocessableEntityException } from '@nestjs/common';
import { EventEmitter2 } from '@nestjs/event-emitter';
import { InjectRepository } from '@nestjs/typeorm';
import { Transactional } from 'rxjs-transactional';
import { Repository } from 'typeorm';
import { Account } from './account.entity';
import { TransferDto } from './transfer.dto';

@Injectable()
export class BankService {
  constructor(
    @InjectRepository(Account) private readonly accounts: Repository<Account>,
    private readonly events: EventEmitter2,
  ) {}

  list(): Promise<Account[]> {
    return this.accounts.find({ order: { id: 'ASC' } });
  }

  /** Transfers in opposite directions can deadlock. The one that loses is run again. */
  @Transactional({ retry: 3 })
  async transfer({ from, to, amount }: TransferDto): Promise<void> {
    await this.add(to, amount);
    this.events.emit('transfer.made', { from, to, amount });
    await this.add(from, -amount);
  }

  private async add(id: number, amount: number): Promise<void> {
    const account = await this.accounts.findOne({ where: { id }, lock: { mode: 'pessimistic_write' } });
    if (!account) throw new NotFoundException(`There is no account ${id}.`);
    account.balance += amount;
    if (account.balance < 0) throw new UnprocessableEntityException('The balance is too low.');
    await this.accounts.save(account);
  }
}
