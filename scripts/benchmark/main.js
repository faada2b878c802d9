import * as fs from 'node:fs';
import * as os from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { measureBitLocker } from './bitlocker.js';
import { measureChain, measureCosts, measureGrowth, measureStarts } from './costs.js';
import { measureEvidence } from './evidence.js';
import { measureRemote } from './remote.js';
import { run } from './shell.js';
import { measureUnpacking } from './unpacking.js';
import { measureLuks, measureLvm } from './volumes.js';
import { measureWorkloads } from './workloads.js';

const option = (fallback) => ({ type: 'string', default: fallback });
const { values } = parseArgs({
  options: {
    rows: option(''),
    contenders: option('^(?!libfuse)'),
    rounds: option('3'),
    seconds: option('2'),
    keep: option(''),
  },
});
const settings = {
  rows: new RegExp(values.rows, 'i'),
  contenders: new RegExp(values.contenders),
  rounds: Number(values.rounds),
  seconds: Number(values.seconds),
};

const folder =
  values.keep || fs.mkdtempSync(join(process.env.TMPDIR ?? '/var/tmp', 'imgmount-bench-'));
fs.mkdirSync(folder, { recursive: true });
process.chdir(folder);
// Ctrl-C also ends the program being measured, and that failure unwinds through the clean-ups.
process.on('SIGINT', () => undefined);
try {
  const peer = /version (\S+)/.exec(run('qemu-img', '--version'))[1];
  console.log(
    `${os.availableParallelism()} cores of ${os.cpus()[0].model}, Linux ${os.release()}, Node ${process.version}, QEMU ${peer}`,
  );
  for (const measure of [
    measureWorkloads,
    measureLvm,
    measureLuks,
    measureBitLocker,
    measureEvidence,
    measureUnpacking,
    measureRemote,
    measureStarts,
    measureCosts,
    measureChain,
    measureGrowth,
  ])
    await measure(settings);
} finally {
  if (!values.keep) run('rm', '-rf', '--one-file-system', folder);
}
