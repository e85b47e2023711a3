import { Inject, Injectable } from '@nestjs/common';
import type { Observable } from 'rxjs';
import { Transactional } from 'rxjs-transactional';
import type { Transfer } from '../http/input';
import { Ledger } from '../http/ledger';

@Injectable()
export class TransferService {
  constructor(@Inject(Ledger) private readonly ledger: Ledger) {}

  /** Joins the request's transaction, and refuses a caller that has none. */
  @Transactional('bank', { propagation: 'MANDATORY' })
  transfer(transfer: Transfer): Observable<Transfer> {
    return this.ledger.transfer(transfer);
  }
}
