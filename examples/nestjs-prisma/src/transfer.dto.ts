import { applyDecorators } from '@nestjs/common';
import { IsInt, Max, Min } from 'class-validator';

const IsInRange = () => applyDecorators(IsInt(), Min(1), Max(1_000_000));

export class TransferDto {
  @IsInRange()
  from!: number;

  @IsInRange()
  to!: number;

  @IsInRange()
  amount!: number;
}
