import { keepDaemon } from '../../cli/head-start.js';
import { main } from '../../cli/main.js';
import type { Daemon } from '../../daemon/spawn.js';

export function run(words: string[], daemon?: Daemon): void {
  keepDaemon(daemon);
  // Output is written synchronously, and libfuse's threads would keep the process alive.
  void main(words).then((code) => process.exit(code));
}
