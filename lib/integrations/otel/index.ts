export { type InstrumentationOptions, instrumentTransactions } from './instrument-transactions';
export { type GaugeOptions, registerGauges } from './register-gauges';
