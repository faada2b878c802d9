import type { IncomingHttpHeaders, IncomingMessage } from 'node:http';
import type * as Aws from '@aws-sdk/client-s3';
import { unlessAborted } from '../remote/fetching/attempts.js';
import { send } from '../remote/fetching/connections.js';
import { FetchError, refusalError } from '../remote/fetching/failures.js';
import type { Transport } from '../remote/fetching/transport.js';
import type { Address } from '../remote/protocol.js';

const DEFAULT_REGION = 'us-east-1';
/** Of 1000 names each. */
const MOST_PAGES = 10;
/** For what the SDK asks by itself, such as STS for a role's credentials. */
const OWN_REQUEST_MS = 30_000;

interface SignedRequest {
  readonly protocol: string;
  readonly hostname: string;
  readonly port?: number;
  readonly method: string;
  readonly path: string;
  readonly query?: Record<string, string | string[] | null>;
  readonly headers: Record<string, string>;
  readonly body?: string | Uint8Array;
}

interface ServiceError extends Error {
  readonly $response?: { statusCode: number; headers: IncomingHttpHeaders };
}

/** As the signature spells it. */
const escaped = (text: string): string =>
  encodeURIComponent(text).replace(
    /[!'()*]/g,
    (one) => `%${one.charCodeAt(0).toString(16).toUpperCase()}`,
  );

/** The SDK's requests take our connections, and so the same proxies and certificates as HTTP. */
const requestHandler = {
  async handle(request: SignedRequest, options?: { abortSignal?: AbortSignal }) {
    const { protocol, hostname, port, method, headers, body } = request;
    const query = Object.entries(request.query ?? {})
      .flatMap(([key, values]) =>
        [values].flat().map((value) => `${escaped(key)}=${escaped(value ?? '')}`),
      )
      .join('&');
    const reply = await send({
      ...{
        method,
        headers,
        body,
        signal: options?.abortSignal ?? AbortSignal.timeout(OWN_REQUEST_MS),
      },
      url: new URL(`${protocol}//${hostname}${port ? `:${port}` : ''}`),
      path: request.path + (query && `?${query}`),
    });
    return { response: { statusCode: reply.statusCode, headers: reply.headers, body: reply } };
  },
};

export class S3Transport implements Transport {
  private readonly clients = new Map<string, Aws.S3Client>();
  private readonly regions = new Map<string, string>();
  private region = DEFAULT_REGION;
  /** Why requests are not signed, as a public bucket allows. */
  private whyAnonymous: string | undefined;
  private credentials: Aws.S3Client['config']['credentials'] | undefined;

  private constructor(private readonly aws: typeof Aws) {}

  static async load(): Promise<S3Transport> {
    const transport = new S3Transport(await import('@aws-sdk/client-s3'));
    transport.region = await new transport.aws.S3Client().config
      .region()
      .catch(() => DEFAULT_REGION);
    const { credentials } = transport.newClient(transport.region).config;
    try {
      await credentials();
      transport.credentials = credentials;
    } catch (error) {
      transport.whyAnonymous = whyNoCredentials(error as Error);
    }
    return transport;
  }

  get: Transport['get'] = async ({ address, range, ifMatch, hasWorked, signal }) => {
    const { Bucket, Key } = placeOf(address);
    const command = (): Aws.GetObjectCommand =>
      new this.aws.GetObjectCommand({ Bucket, Key, Range: range, IfMatch: ifMatch });
    try {
      const { Body } = await this.inRegion(Bucket, (client) =>
        // The SDK does not heed the signal while it renews credentials.
        unlessAborted(signal, client.send(command(), { abortSignal: signal })),
      );
      return Body as IncomingMessage;
    } catch (error) {
      if ((error as ServiceError).$response?.statusCode === 416 && !hasWorked) return undefined;
      throw this.explained(error as ServiceError, hasWorked);
    }
  };

  async list(address: Address, abortSignal: AbortSignal): Promise<string[]> {
    const { Bucket, Key } = placeOf(address);
    const Prefix = Key && `${Key}/`;
    const names: string[] = [];
    try {
      for (
        let page = 0, token: string | undefined;
        page === 0 || (token && page < MOST_PAGES);
        page++
      ) {
        const input = { Bucket, Prefix, Delimiter: '/', ContinuationToken: token };
        const { Contents = [], NextContinuationToken } = await this.inRegion(Bucket, (client) =>
          unlessAborted(
            abortSignal,
            client.send(new this.aws.ListObjectsV2Command(input), { abortSignal }),
          ),
        );
        names.push(...Contents.flatMap((object) => object.Key?.slice(Prefix.length) || []));
        token = NextContinuationToken;
      }
    } catch (error) {
      throw this.explained(error as ServiceError, false);
    }
    return names;
  }

  /** A bucket in another region says where it is. That is remembered, which the SDK would not do. */
  private async inRegion<Result>(
    bucket: string,
    use: (client: Aws.S3Client) => Promise<Result>,
  ): Promise<Result> {
    const tried = this.regions.get(bucket) ?? this.region;
    try {
      return await use(this.clientFor(tried));
    } catch (error) {
      const { $response, Region } = error as ServiceError & { Region?: unknown };
      const region = $response?.headers['x-amz-bucket-region'] ?? Region;
      if (typeof region !== 'string' || region === tried || !/^[\w-]+$/.test(region)) throw error;
      this.regions.set(bucket, region);
      return use(this.clientFor(region));
    }
  }

  private clientFor(region: string): Aws.S3Client {
    const client = this.clients.get(region) ?? this.newClient(region);
    this.clients.set(region, client);
    return client;
  }

  private newClient(region: string): Aws.S3Client {
    const client = new this.aws.S3Client({
      ...{ region, maxAttempts: 1, responseChecksumValidation: 'WHEN_REQUIRED' },
      requestHandler: requestHandler as Aws.S3ClientConfig['requestHandler'],
      credentials: this.credentials,
      ...(this.whyAnonymous && {
        credentials: { accessKeyId: '', secretAccessKey: '' },
        signer: { sign: (request) => Promise.resolve(request) },
      }),
    });
    // A server of one's own seldom has a host name for each bucket.
    const { endpointProvider } = client.config;
    client.config.endpointProvider = (params, context) =>
      endpointProvider({ ...params, ForcePathStyle: params.Endpoint !== undefined }, context);
    return client;
  }

  private explained(error: ServiceError, hasWorked: boolean): Error {
    const { name, message, $response } = error;
    if (/CredentialsProviderError|TokenProviderError/.test(name))
      return new FetchError({
        code: 'io',
        cause: 'its credentials have expired, and could not be renewed.',
        remedy: 'Renew them, and open the image again. An overlay keeps its changes.',
      });
    if (!$response || $response.statusCode < 300) return error;
    const { statusCode: status, headers } = $response;
    const refusal = refusalError(
      { status, headers, text: `<Code>${name}</Code>${message}` },
      hasWorked,
    );
    if (refusal.failure.code !== 'permission' || /expired/.test(refusal.message)) return refusal;
    return new FetchError({
      ...refusal.failure,
      remedy: this.whyAnonymous
        ? `The request was not signed, as ${this.whyAnonymous}. Set AWS_PROFILE, or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY; sudo drops them unless it is given -E.`
        : 'Check the name of the object, and the credentials.',
    });
  }
}

function placeOf({ origin, segments }: Address): { Bucket: string; Key: string } {
  return { Bucket: origin.slice('s3://'.length), Key: segments.join('/') };
}

function whyNoCredentials({ message }: Error): string {
  return /expired/i.test(message)
    ? "the profile's credentials have expired"
    : 'no credentials were found';
}
