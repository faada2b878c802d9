import { parentPort, workerData } from 'node:worker_threads';
import { terminalAsker } from '../../cli/asker.js';
import type { ToolJob, ToolMessage } from '../../cli/run-tool.js';
import { withKeychain } from '../../crypto/given-keys.js';
import { failureOf } from '../../daemon/messages.js';
import { fileError } from '../../errors.js';
import { adoptLinks } from '../../links.js';
import { watcherShowing, watchLongWork } from '../../long-work.js';
import { traceOf } from '../../trace.js';
import { TOOLS } from '../../tools/index.js';
import type { ToolOptions } from '../../tools/tool-options.js';

const { name, values, links, progress, stop } = workerData as ToolJob;
adoptLinks(links);
const send = (message: ToolMessage): void => parentPort?.postMessage(message);
const shouldStop = (): boolean => Atomics.load(stop, 0) !== 0;
const asker = terminalAsker(true, shouldStop);
const stopIfAsked = (): void => {
  if (!shouldStop()) return;
  throw fileError(
    'interrupted',
    String(values[0]),
    'interrupted. The image is not damaged; run the command again to finish.',
  );
};
watchLongWork(
  watcherShowing((line) => {
    if (line) stopIfAsked();
    asker.show(line);
  }),
);
const options: ToolOptions = {
  ...withKeychain(values.at(-1) as ToolOptions, asker),
  helperThreads: true,
  onNotice: (notice) => send({ notice }),
  progress(done, total) {
    progress[0] = done;
    progress[1] = total;
    stopIfAsked();
  },
};
const tool = TOOLS[name] as (...values: unknown[]) => unknown;
new Promise((resolve) => resolve(tool(...values.slice(0, -1), options))).then(
  (result) => send({ result }),
  (error: unknown) => {
    traceOf('imgmount:cli')('%O', error);
    send({ failure: failureOf(error) });
  },
);
