import { context, propagation, trace } from '@opentelemetry/api';
import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics';
import { NodeTracerProvider } from '@opentelemetry/sdk-trace-node';
import { expect } from 'chai';
import { instrumentTransactions } from '../../../lib/integrations/otel';
import { afterSpec } from '../../support/clean-up';

export class OnDemandReader extends MetricReader {
  async onForceFlush() {}
  async onShutdown() {}
}

/** The SDK with the instrumentation on, for one spec, after which every span must have ended once. */
export function startSdk() {
  const started = [];
  const ended = [];
  const ends = [];
  const processor = {
    onStart(span) {
      started.push(span);
      // The SDK itself swallows a second end().
      const end = span.end.bind(span);
      span.end = () => ends.push(span) && end();
    },
    onEnd: (span) => void ended.push(span),
    forceFlush: async () => undefined,
    shutdown: async () => undefined,
  };
  new NodeTracerProvider({ spanProcessors: [processor] }).register();
  const reader = new OnDemandReader();
  const stop = instrumentTransactions({ meterProvider: new MeterProvider({ readers: [reader] }) });
  afterSpec('leaks', () => expect(ends, 'calls of end()').to.have.members(started));
  afterSpec('pools', () => {
    stop();
    for (const api of [trace, context, propagation]) api.disable();
  });

  const tracer = trace.getTracer('spec');
  const nameOf = (id) => started.find((span) => span.spanContext().spanId === id)?.name;
  return {
    ended,
    processor,
    stop,
    parentOf: (name: string) => nameOf(started.find((span) => span.name === name).parentSpanContext?.spanId),
    under: <T>(name: string, work: () => T) =>
      tracer.startActiveSpan(name, (span) => (async () => work())().finally(() => span.end())),
    async metric(name: string) {
      const [{ metrics }] = (await reader.collect()).resourceMetrics.scopeMetrics;
      return metrics.find(({ descriptor }) => descriptor.name === `rxjs_transactional.${name}`);
    },
  };
}

export const activeName = () => trace.getActiveSpan()?.name;
