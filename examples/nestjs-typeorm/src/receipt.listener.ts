import { Injectable } from '@nestjs/common';
import { TransactionalEventListener } from 'rxjs-transactional/nestjs';
import { TransferDto } from './transfer.dto';

@Injectable()
export class ReceiptListener {
  /** Stands in for a mail server. */
  readonly sent: string[] = [];

  @TransactionalEventListener('transfer.made')
  sendReceipt({ to, amount }: TransferDto): void {
    this.sent.push(`Account ${to} has received ${amount}.`);
  }
}
