import type {
  Attributes,
  BatchObservableCallback,
  Meter,
  MetricOptions,
  ObservableGauge,
} from '@opentelemetry/api';
import { PREFIX } from './attributes';
import type { GaugeSource } from './gauge-source';

/** The gauges that one read fills, in the order of its values. */
export interface GaugeFamily {
  readonly name: string;
  readonly gauges: Readonly<Record<string, MetricOptions>>;
  /** Whether a read asks a database, and so has a gauge `up`. */
  readonly isRemote: boolean;
}

const UP: MetricOptions = { description: '1 if the other gauges of this source could be read, or else 0.' };

/** Each meter's callbacks, by their labels. */
const registered = new WeakMap<Meter, Map<string, GaugeCallback>>();

/**
 * Fills the gauges of one source at each collection.
 *
 * The SDK goes on exporting a gauge's last value when a callback leaves it out. So a value that is not known is
 * reported as NaN, and a callback that has been switched off stays for one more collection to do that.
 */
export class GaugeCallback {
  readonly #meter: Meter;
  readonly #source: GaugeSource<number[]>;
  readonly #attributes: Attributes;
  readonly #measured: readonly ObservableGauge[];
  readonly #up: ObservableGauge | undefined;
  readonly #registered: Map<string, GaugeCallback>;
  #isOn = false;

  /** Throws if the meter has these gauges already, since one source's values would hide the other's. */
  constructor(meter: Meter, family: GaugeFamily, key: string, source: GaugeSource<number[]>) {
    this.#registered = registered.get(meter) ?? new Map<string, GaugeCallback>();
    registered.set(meter, this.#registered);
    const earlier = this.#registered.get(source.label);
    if (earlier && earlier.#isOn)
      throw new Error(`registerGauges() has ${source.label} already. Switch those off, or use another name.`);

    const create = ([name, options]: [string, MetricOptions]): ObservableGauge =>
      meter.createObservableGauge(`${PREFIX}.${family.name}.${name}`, options);
    this.#meter = meter;
    this.#source = source;
    this.#attributes = { [`${PREFIX}.source`]: key };
    this.#measured = Object.entries(family.gauges).map(create);
    this.#up = family.isRemote ? create(['up', UP]) : undefined;
  }

  get #gauges(): ObservableGauge[] {
    return this.#measured.concat(this.#up ?? []);
  }

  switchOn(): void {
    const earlier = this.#registered.get(this.#source.label);
    if (earlier) earlier.#remove();
    this.#registered.set(this.#source.label, this);
    this.#isOn = true;
    this.#meter.addBatchObservableCallback(this.#observe, this.#gauges);
  }

  switchOff(): void {
    this.#isOn = false;
    this.#source.stop();
  }

  readonly #observe: BatchObservableCallback = async (result) => {
    if (!this.#isOn) this.#remove();
    const values = this.#isOn ? await this.#source.read() : undefined;
    this.#measured.forEach((gauge, index) => result.observe(gauge, values?.[index] ?? NaN, this.#attributes));
    if (this.#up) result.observe(this.#up, this.#isOn ? Number(values !== undefined) : NaN, this.#attributes);
  };

  #remove(): void {
    this.#meter.removeBatchObservableCallback(this.#observe, this.#gauges);
    if (this.#registered.get(this.#source.label) === this) this.#registered.delete(this.#source.label);
  }
}
