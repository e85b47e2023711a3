import { Injectable, NotFoundException, UnprocessableEntityException } from '@nestjs/common';
import { Transactional } from 'rxjs-transactional';
import type { Account } from './generated/client';
import { PrismaService } from './prisma.service';
import { TransferDto } from './transfer.dto';

@Injectable()
export class BankService {
  constructor(private readonly prisma: PrismaService) {}

  list(): Promise<Account[]> {
    return this.prisma.account.findMany({ orderBy: { id: 'asc' } });
  }

  /** Prisma has no row locks. The database refuses a transfer that conflicts with another, and it is run again. */
  @Transactional({ isolation: 'SERIALIZABLE', retry: 5 })
  async transfer({ from, to, amount }: TransferDto): Promise<void> {
    await this.add(to, amount);
    await this.add(from, -amount);
  }

  private async add(id: number, amount: number): Promise<void> {
    const account = await this.prisma.account.findUnique({ where: { id } });
    if (!account) throw new NotFoundException(`There is no account ${id}.`);
    const balance = account.balance + amount;
    if (balance < 0) throw new UnprocessableEntityException('The balance is too low.');
    await this.prisma.account.update({ where: { id }, data: { balance } });
  }
}
