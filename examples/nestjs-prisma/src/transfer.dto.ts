import { IsInt, IsPositive } from 'class-validator';

export class TransferDto {
  @IsInt()
  from!: number;

  @IsInt()
  to!: number;

  @IsInt()
  @IsPositive()
  amount!: number;
}
