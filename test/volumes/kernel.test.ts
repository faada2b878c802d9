// A real kernel, in one emulated machine for all cases, makes volumes and reads what we wrote.
// IMGMOUNT_KERNEL_CASES, a regular expression, picks cases by name.
import * as fs from 'node:fs';
import { spawn } from 'node:child_process';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { lacksRoot, ROOT, until } from '../support/mounts.js';

/** Each `kernel-cases.ts` exports a list of these as `cases`. */
export interface KernelCase {
  name: string;
  /** Puts files into the case's folder, before the machine starts. */
  prepare?(folder: string): void;
  /** Runs under `sh -e` in the machine, in a copy of the folder. It releases all its devices. */
  make: string;
  /** Runs here, on the files that `make` left. It may change them. */
  examine(folder: string): void;
  /** Runs in the machine, on the files that `examine` left. It fails if the kernel disagrees. */
  verify?: string;
}

const wanted = new RegExp(process.env.IMGMOUNT_KERNEL_CASES ?? '');
const CASES: KernelCase[] = Object.values(import.meta.glob('./**/kernel-cases.ts', { eager: true }))
  .flatMap((module) => module.cases)
  .filter(({ name }) => wanted.test(name));
const LONGEST_SECONDS = 800;

// Loop devices need files that lie in the machine's own memory.
const SCRIPT = `
  modprobe -a loop dm-mod
  shared=$PWD; mkdir /work-here; mount -t tmpfs -o size=90% none /work-here
  step() {
    [ -e "$shared/$1.$2.sh" ] || return 0
    cp -r --sparse=always "$shared/$1" /work-here/; status=0
    (cd "/work-here/$1" && sh -ex "$shared/$1.$2.sh") > "$shared/$1.$2.log" 2>&1 || status=$?
    [ "$2" = verify ] || cp -r --sparse=always "/work-here/$1" "$shared/"
    rm -r "/work-here/$1"; sync
    echo $status > "$shared/status"; mv "$shared/status" "$shared/$1.$2.status"
  }
  for index in $(seq 0 ${CASES.length - 1}); do step $index make; done
  for index in $(seq 0 ${CASES.length - 1}); do
    until ls "$shared" | grep -qx "$index.examined"; do sleep 0.2; done
    step $index verify
  done`;

describe.skipIf(lacksRoot)(
  'under a real kernel (needs root)',
  { timeout: LONGEST_SECONDS * 1000 },
  () => {
    const output = [];
    let shared, machine;
    const at = (name) => join(shared, String(name));

    beforeAll(() => {
      shared = fs.mkdtempSync(join(tmpdir(), 'imgmount-kernel-'));
      for (const [index, { prepare, make, verify }] of CASES.entries()) {
        fs.mkdirSync(at(index));
        prepare?.(at(index));
        fs.writeFileSync(at(`${index}.make.sh`), make);
        if (verify) fs.writeFileSync(at(`${index}.verify.sh`), verify);
      }
      const env = { ...process.env, VM_SECONDS: String(LONGEST_SECONDS) };
      machine = spawn(join(ROOT, 'test/support/in-vm'), [], { cwd: shared, env, detached: true });
      for (const stream of [machine.stdout, machine.stderr])
        stream.on('data', (chunk) => output.push(chunk));
      machine.stdin.end(SCRIPT);
    });

    afterAll(async () => {
      for (const index of CASES.keys()) fs.writeFileSync(at(`${index}.examined`), '');
      await until(() => machine.exitCode !== null, 'the machine to end', LONGEST_SECONDS);
      fs.rmSync(shared, { recursive: true, force: true });
    }, LONGEST_SECONDS * 1000);

    async function expectStep(index, step) {
      const path = at(`${index}.${step}.status`);
      await until(() => fs.existsSync(path) || machine.exitCode !== null, step, LONGEST_SECONDS);
      if (!fs.existsSync(path)) throw new Error(`the machine ended early: ${output.join('')}`);
      const log = fs.readFileSync(at(`${index}.${step}.log`), 'utf8');
      expect(fs.readFileSync(path, 'utf8'), log.slice(-4000)).toBe('0\n');
    }

    const numbered = CASES.map((entry, index) => ({ ...entry, index }));

    test.for(numbered)('$name reads the same through us', async ({ index, examine }) => {
      try {
        await expectStep(index, 'make');
        examine(at(index));
      } finally {
        fs.writeFileSync(at(`${index}.examined`), '');
      }
    });

    test.for(numbered.filter(({ verify }) => verify))(
      'the kernel reads what we wrote to $name',
      ({ index }) => expectStep(index, 'verify'),
    );
  },
);
