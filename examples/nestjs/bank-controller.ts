import { Body, Controller, Get, Inject, Param, Post } from '@nestjs/common';
import { lastValueFrom, type Observable } from 'rxjs';
import { RouteTransaction } from 'rxjs-transactional/nestjs';
import { parseAccountId, parseTransfer, type Transfer } from '../http/input';
import { type Account, Ledger } from '../http/ledger';
import { TransferService } from './transfer-service';

@Controller()
export class BankController {
  // tsx emits no decorator metadata, so the tokens are named.
  constructor(
    @Inject(Ledger) private readonly ledger: Ledger,
    @Inject(TransferService) private readonly transfers: TransferService,
  ) {}

  @Post('transfers')
  @RouteTransaction({ retry: 3 })
  transfer(@Body() body: unknown): Observable<Transfer> {
    return this.transfers.transfer(parseTransfer(body));
  }

  @Get('accounts/:id')
  @RouteTransaction({ readOnly: true })
  async account(@Param('id') id: string): Promise<Account> {
    return lastValueFrom(this.ledger.account(parseAccountId(id)));
  }

  @Get('health')
  @RouteTransaction(false)
  health(): object {
    return { up: true };
  }
}
