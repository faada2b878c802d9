import { fileError } from '../../errors.js';
import { revealed, withoutSecrets } from '../../links.js';
import { remoteSource, type Dialect } from '../remote/index.js';
import type { SourceKind } from '../source.js';

/** As for AWS's own programs, a key is written as it is, without escapes. */
const DIALECT: Dialect = { canList: true, escape: (name) => name, unescape: (name) => name };

export const s3: SourceKind = {
  at(address) {
    if (!/^s3:\/\//i.test(address)) return undefined;
    const [bucket = '', ...segments] = revealed(address).slice('s3://'.length).split('/');
    if (!/^\w[\w.-]*$/.test(bucket) || segments.some((name) => name === '.' || name === '..'))
      throw fileError(
        'invalid-argument',
        withoutSecrets(address),
        'it is not like s3://BUCKET/KEY, without "." or "..".',
        'Give credentials and the server as for the AWS CLI, such as in AWS_ENDPOINT_URL.',
      );
    return remoteSource({ origin: `s3://${bucket}`, segments }, DIALECT);
  },
};
