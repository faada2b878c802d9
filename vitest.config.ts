import { defineConfig } from 'vitest/config';
import { BaseSequencer } from 'vitest/node';

// A new mount namespace copies, and so keeps busy, whatever other tests have mounted.
const ALONE = ['test/*/{chroot,ordinary-user,mount-helper}.test.ts', 'test/recipes.test.ts'];

// The time-outs are generous: they end a hang, and measure no speed.
const patience = { testTimeout: 180_000, hookTimeout: 180_000 };
// Tests reach only their own servers, and know none of the user's credentials.
const env = {
  ...{ no_proxy: '*', AWS_EC2_METADATA_DISABLED: 'true', AWS_ENDPOINT_URL: 'http://127.0.0.1:1' },
  ...{ AWS_CONFIG_FILE: '/dev/null', AWS_SHARED_CREDENTIALS_FILE: '/dev/null' },
  // Node would parse these certificates at each of thousands of starts. Only npm needs them.
  ...{ NODE_EXTRA_CA_CERTS: '', CA_CERTS_FOR_NPM: process.env.NODE_EXTRA_CA_CERTS ?? '' },
};
const common = { ...patience, env, isolate: false };

const LONGEST = /(kernel|package|mounted|power-loss|model|faults)\.test\.ts$/;

/** A long file that started last would leave the other processors idle. */
class LongestFirst extends BaseSequencer {
  async sort(files) {
    const rank = ({ moduleId }) => Number(!LONGEST.test(moduleId));
    return (await super.sort(files)).sort((a, b) => rank(a) - rank(b));
  }
}

export default defineConfig({
  test: {
    sequence: { sequencer: LongestFirst },
    projects: [
      {
        test: {
          ...common,
          name: 'main',
          include: ['test/**/*.test.ts'],
          exclude: ALONE,
          // Many tests mostly wait, for a timer or for the disk.
          maxWorkers: 3,
        },
      },
      {
        test: {
          ...common,
          name: 'alone',
          include: ALONE,
          maxWorkers: 1,
          sequence: { groupOrder: 1 },
        },
      },
    ],
  },
});
