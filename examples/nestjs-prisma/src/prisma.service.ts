import { Injectable } from '@nestjs/common';
import { PrismaPg } from '@prisma/adapter-pg';
import { PgAdapter } from 'rxjs-transactional/pg';
import { PrismaClient } from './generated/client';

@Injectable()
export class PrismaService extends PrismaClient {
  constructor(db: PgAdapter) {
    super({ adapter: new PrismaPg(db.pool, { schema: process.env.DATABASE_SCHEMA }) });
  }
}
