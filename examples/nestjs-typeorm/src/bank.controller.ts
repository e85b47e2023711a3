import { Body, Controller, Get, Post, ValidationPipe } from '@nestjs/common';
import { BankService } from './bank.service';
import { TransferDto } from './transfer.dto';

@Controller()
export class BankController {
  constructor(private readonly bank: BankService) {}

  @Get('accounts')
  list() {
    return this.bank.list();
  }

  @Post('transfers')
  transfer(@Body(ValidationPipe) transfer: TransferDto) {
    return this.bank.transfer(transfer);
  }
}
