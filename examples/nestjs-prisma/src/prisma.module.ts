import { Logger, Module } from '@nestjs/common';
import { Pool } from 'pg';
import { PgAdapter } from 'rxjs-transactional/pg';
import { PrismaService } from './prisma.service';

function createPool(): Pool {
  const pool = new Pool({ connectionString: process.env.DATABASE_URL });
  return pool.on('error', (error) => Logger.warn(`An idle connection failed: ${error.message}`));
}

@Module({
  providers: [
    { provide: Pool, useFactory: createPool },
    { provide: PgAdapter, inject: [Pool], useFactory: (pool: Pool) => new PgAdapter(pool) },
    PrismaService,
  ],
  exports: [Pool, PgAdapter, PrismaService],
})
export class PrismaModule {}
